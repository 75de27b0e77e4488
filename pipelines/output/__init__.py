"""Writing the files that users ask for."""
