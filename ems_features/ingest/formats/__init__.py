"""File formats: from the bytes of a file to batches of rows."""
