"""Run the chains of either sampler, and judge what they recorded."""
