"""One regression over all chosen contexts, with its errors and its tests of what was left out."""
