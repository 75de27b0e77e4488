"""Validating a config, with messages that name the key, the cause and the remedy."""

import difflib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ems_features.errors import InputError
from pipelines.config import Config
from pipelines.study_settings import StudySettings, all_study_settings


def validate(values: dict[str, Any], path: Path) -> Config:
    try:
        return Config.model_validate(values)
    except ValidationError as error:
        problems = dict.fromkeys(_describe(problem) for problem in error.errors())
        raise InputError("\n  ".join([f"The config {path} cannot be used:", *problems])) from None


def suggestion(name: str, known: Sequence[str], *, kind: str) -> str:
    """The remedy for a name that is not among the known ones."""
    closest = difflib.get_close_matches(name, known, n=1)
    guess = f"Did you mean `{closest[0]}`? " if closest else ""
    return f"{guess}The {kind} are: {', '.join(known)}."


def _describe(problem: ErrorDetails) -> str:
    location = problem["loc"]
    key = ".".join(map(str, location))
    if problem["type"] == "extra_forbidden":
        remedy = suggestion(str(location[-1]), _keys_under(location[:-1]), kind="keys there")
        return f"`{key}` is an unknown key. {remedy}"
    if problem["type"] == "missing":
        return f"`{key}` is missing; add it."
    cause = problem["msg"].removeprefix("Value error, ").rstrip(".")
    is_secret = location[:1] == ("notify",)
    shown = "" if is_secret or isinstance(problem["input"], dict) else f" = {problem['input']!r}"
    return f"`{key}`{shown}: {cause}." if key else f"{cause}."


def _keys_under(location: Sequence[str | int]) -> list[str]:
    section: type[BaseModel] = Config
    for part in location:
        if field := section.model_fields.get(str(part)):
            section = section_in(field.annotation) or section
    return [field.alias or name for name, field in section.model_fields.items()]


def section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return all_study_settings() if annotation is StudySettings else annotation
    return next(filter(None, map(section_in, get_args(annotation))), None)
