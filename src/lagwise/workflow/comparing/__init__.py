"""Score models on held-out rows."""
