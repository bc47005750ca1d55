"""Sort rows by their past, and route them through a tree."""
