"""What `ems init` and `ems check` do: draft a config from a region's files, and say what it makes of them."""
