"""The config that a snapshot was built under, and how today's config and files differ from it."""

import json
from collections.abc import Collection, Iterator
from typing import Any

from duckdb import DuckDBPyConnection
from pydantic import ValidationError

from ems_features.errors import InputError
from ems_features.ingest.formats.files import find_files
from ems_features.ingest.kinds import INPUT_KINDS
from ems_features.ingest.settings import GrowingSettings, SourceSettings
from pipelines.config.schema import Config
from pipelines.support.digests import FileDigests

ROAD_SECTIONS = ("timezone", "matching", "speeds", "road_features", "priority")
MODEL_SECTIONS = (
    *ROAD_SECTIONS,
    "zones",
    "travel",
    "fleet",
    "rules",
    "policies",
    "evaluation",
    "demand",
    "forecast",
)
_KEYS_SHOWN = 5


def trained_config(connection: DuckDBPyConnection, config: Config) -> Config:
    """The snapshot's config, with today's values only for what shapes no model, such as the store's path."""
    [(text,)] = connection.execute("SELECT arg_max(config, snapshot) FROM runs").fetchall()
    stored = json.loads(text) if text else config.model_dump(mode="json")
    shaping = {key: stored[key] for key in (*INPUT_KINDS, *MODEL_SECTIONS, "features") if key in stored}
    try:
        then = Config.model_validate_json(json.dumps(shaping | {"store": str(config.store)}))
    except ValidationError as error:
        key = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(
            f"This release cannot read the setting {key} that {config.store} was built with. Run `ems run`."
        ) from None
    return config.model_copy(update={key: getattr(then, key) for key in shaping})


def changed_settings_note(trained: Config, config: Config, sections: Collection[str]) -> list[str]:
    """A note that names the settings in `sections` that differ from those trained with; empty if none do."""
    then, now = (one.model_dump(mode="json", include=set(sections)) for one in (trained, config))
    changes = list(_changes(then, now))
    if not changes:
        return []
    shown = [f"{key} = {json.dumps(value)}" for key, value in changes[:_KEYS_SHOWN]]
    more = f" and {len(changes) - _KEYS_SHOWN} more" * (len(changes) > _KEYS_SHOWN)
    return [
        f"What is published was built with other settings than the config now has, and is used with its own: "
        f"{', '.join(shown)}{more}. `ems run` with this config and these overrides applies the new ones."
    ]


def changed_inputs_note(
    connection: DuckDBPyConnection, trained: Config, config: Config, inputs: Collection[str]
) -> list[str]:
    """A note that names the inputs whose files or settings have changed or cannot be read; empty if none."""
    changed = [name for name in inputs if _has_changed(connection, name, trained, config)]
    if not changed:
        return []
    return [
        f"The files or settings of {', '.join(changed)} have changed or cannot be read. The published "
        "data is used as it is; `ems run` brings it up to date."
    ]


def _changes(then: Any, now: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Each key that differs, with its earlier value."""
    if isinstance(then, dict) and isinstance(now, dict):
        for name in then | now:
            yield from _changes(then.get(name), now.get(name), f"{key}.{name}".lstrip("."))
    elif then != now:
        yield key, then


def _has_changed(connection: DuckDBPyConnection, name: str, trained: Config, config: Config) -> bool:
    then: SourceSettings | None = getattr(trained, name)
    now: SourceSettings | None = getattr(config, name)
    if then is None or now is None:
        return then is not now
    if then.model_dump(mode="json", exclude={"path"}) != now.model_dump(mode="json", exclude={"path"}):
        return True
    listed = connection.execute(
        "SELECT sha256 FROM source_files WHERE source = ? AND replaced_in IS NULL", [name]
    )
    published = {digest for (digest,) in listed.fetchall()}
    keeps_removed = isinstance(now, GrowingSettings) and now.removed_files == "keep"
    try:
        if keeps_removed and now.path.is_dir() and not any(now.path.iterdir()):
            return False
        digests = FileDigests(config.store)
        present = {digests.of(path) for path in find_files(now.path, name).values()}
    except (InputError, OSError, ValueError):
        return True
    return not present <= published if keeps_removed else present != published
