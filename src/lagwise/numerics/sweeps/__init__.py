"""Passes over rows for kernels, in vector instructions that take little time to compile."""
