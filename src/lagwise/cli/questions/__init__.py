"""One module per question. Each adds its command to `cli.app.app`, and imports NumPy only when it runs."""
