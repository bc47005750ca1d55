"""Format and draw plain result records. Nothing here knows an estimator."""
