"""Data larger than memory. `scan` reads them a partition at a time, after `first_pass` has summarised them."""
