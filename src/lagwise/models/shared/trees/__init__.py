"""The shape of a context tree, and passes over its subtrees."""
