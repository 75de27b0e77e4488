"""The inputs that an OpenStreetMap extract of roads gives as well."""

from typing import Any

from pydantic import ValidationError

from ems_features.ingest.osm import is_osm
from ems_features.ingest.settings import RoadSettings


def with_inputs_from_extract(values: dict[str, Any]) -> dict[str, Any]:
    """A config's values, with the extract as the path of each such input that has none."""
    try:
        roads = RoadSettings.model_validate(values.get("roads"))
    except ValidationError:
        return values  # no roads, or a mistake that the config's own validation names
    if not is_osm(roads.path):
        return values
    from ems_features.ingest.osm_inputs import extract_has

    filled = dict(values)
    for name in roads.supplies:
        section = values.get(name, {})
        if isinstance(section, dict) and "path" not in section and (section or extract_has(roads.path, name)):
            filled[name] = {**section, "path": roads.path}
    return filled
