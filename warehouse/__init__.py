"""Table declarations, reads, writes and publishing: all that knows DuckDB's files."""
