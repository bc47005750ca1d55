"""Speed and memory, measured beside peers and baselines."""
