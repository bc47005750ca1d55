"""The readers of text: CSV and TSV, JSON, FASTA, and files with one sequence a line."""
