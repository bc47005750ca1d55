"""`python -m lagwise`."""

from lagwise.cli import main

if __name__ == "__main__":
    main()
