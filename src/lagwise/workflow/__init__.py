"""Work across models: load, compare, stack, bootstrap, check and report."""
