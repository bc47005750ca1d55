"""Seeded fuzzers for the file readers and the model loader."""
