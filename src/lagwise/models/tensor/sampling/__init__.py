"""Run the chains of either sampler (`run_chains`), keep what they record (`trace`), and judge it (`diagnostics`)."""
