"""Working out, from a file's column names and values, the settings under which it should be read."""
