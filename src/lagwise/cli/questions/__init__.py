"""One module per question. Each adds its command with `cli.app.command`, and imports NumPy only when it runs."""
