"""One look at what was read, for signs that it was misread."""
