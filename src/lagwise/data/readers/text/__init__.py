"""Delimited text, FASTA, and text with one sequence a line."""
