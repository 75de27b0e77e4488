"""The config, the Dagster assets and the `ems` command."""
