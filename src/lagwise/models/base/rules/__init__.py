"""What holds in every family: absorbing states, forbidden transitions, and how sequences start."""
