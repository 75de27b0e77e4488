"""The config: finding and reading `ems.toml`, and the settings that it may hold."""
