"""The questions that users ask of data or of a model, one folder or module each."""
