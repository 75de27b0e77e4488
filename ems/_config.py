"""Finding the config for a public function."""

from collections.abc import Sequence
from pathlib import Path

from ems_features.errors import InputError
from pipelines.config.file import ConfigFile
from pipelines.config.schema import Config


def load_config(config: Path | str | None, overrides: Sequence[str]) -> Config:
    """Return the validated config with the overrides applied. Raises `InputError` if it is invalid."""
    return locate_config(config, overrides).load()


def locate_config(config: Path | str | None, overrides: Sequence[str]) -> ConfigFile:
    """Find the config file without reading it. Raises `InputError` if `overrides` is not a list."""
    if isinstance(overrides, str) or not isinstance(overrides, Sequence):
        raise InputError(f'overrides must be a list, such as ["rules.move_up=true"], not {overrides!r}.')
    return ConfigFile.locate(config, overrides)
