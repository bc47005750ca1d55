"""The innermost loops of the compiled logit, as NumPy formulas that become vector instructions."""
