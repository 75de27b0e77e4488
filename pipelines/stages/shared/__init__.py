"""What several stages share: loading from the warehouse, and shaping rows for it."""
