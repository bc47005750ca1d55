"""Results as sentences and text tables."""
