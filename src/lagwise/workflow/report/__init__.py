"""The HTML report. `contents` chooses the chapters, and the other files make them from the data and the model."""
