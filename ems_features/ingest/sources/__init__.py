"""A reader for each kind of input, and the accounting of rows that they share."""
