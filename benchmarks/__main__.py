"""Run every benchmark, or those named, and print Markdown tables.

python -m benchmarks [--growth] [NAME ...]
"""

import argparse
import pkgutil
from importlib import import_module

import benchmarks
from benchmarks.harness import print_rows

NAMES = [
    found.name
    for found in pkgutil.iter_modules(benchmarks.__path__)
    if found.name not in ("__main__", "harness")
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    parser.add_argument("--growth", action="store_true", help="also larger sizes, threads and floors")
    options = parser.parse_args()
    modules = [import_module(f"benchmarks.{name}") for name in options.names or NAMES]
    print_rows(row for module in modules for row in module.rows())
    if options.growth:
        print()
        print_rows(row for module in modules if hasattr(module, "growth") for row in module.growth())


if __name__ == "__main__":
    main()
