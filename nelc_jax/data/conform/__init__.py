"""New rows in the form of the training rows, and results in the form of the new rows."""
