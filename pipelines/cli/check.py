"""`ems check`: what the inputs hold and what looks wrong, as text or JSON."""

import json
from collections.abc import Iterator
from typing import Any

from ems_features.errors import InputError
from ems_features.ingest.parsing.columns import column_names
from pipelines.config.schema import Config
from pipelines.setup.description import describe_survey
from pipelines.setup.draft import printable
from pipelines.setup.survey import survey_inputs

_REASONS_SHOWN = 4
_EXAMPLE_CHARACTERS = 200


def print_check(config: Config, *, as_json: bool) -> None:
    """Print the survey of the inputs, then raise `InputError` if `ems run` would refuse them."""
    survey = survey_inputs(config)
    description = describe_survey(survey)
    print(json.dumps(description, indent=2) if as_json else "\n".join(map(printable, _lines(description))))
    if survey.refusals:
        raise InputError(f"`ems run` would be refused. {survey.refusals[0].message}")


def _lines(description: dict[str, Any]) -> Iterator[str]:
    yield f"{description['name']}, in {description['timezone']}"
    for source, own in description["inputs"].items():
        yield from _input_lines(source, own)
    yield ""
    if split := description["split"]:
        train, test = ("{first} to {last}".format(**split[role]) for role in ("train", "test"))
        yield f"Training days: {train}. Test days: {test}."
    for warning in description["warnings"]:
        yield f"Warning ({warning['code']}): {warning['message']}"
    if not description["warnings"]:
        yield "Nothing looks wrong."


def _input_lines(source: str, own: dict[str, Any]) -> Iterator[str]:
    files = own["files"][0] if len(own["files"]) == 1 else f"{len(own['files']):,} files"
    outcomes = (
        f"{own[f'rows_{outcome}']:,} {outcome}"
        for outcome in ("kept", "merged", "filtered", "rejected")
        if own[f"rows_{outcome}"]
    )
    yield ""
    yield f"{source}: {own['rows_read']:,} rows in {files}; {', '.join(outcomes)}"
    if "first" in own:
        yield f"  dates     {own['first'][:16]} to {own['last'][:16]}".replace("T", " ")
    yield "  area      longitude {west} to {east}, latitude {south} to {north}".format(**own["area"])
    if columns := own["columns"]:
        named = {role: " + ".join(column_names(column)) for role, column in columns.items()}
        yield "  columns   " + ", ".join(
            role if name == role else f"{role} = {name}" for role, name in named.items()
        )
    for reject in own["rejects"][:_REASONS_SHOWN]:
        example = reject["examples"][0]
        raw = example["raw"][:_EXAMPLE_CHARACTERS] + "..." * (len(example["raw"]) > _EXAMPLE_CHARACTERS)
        yield f"  rejected  {reject['rows']:,}: {reject['reason']}"
        yield f"            {example['file']}, line {example['line']}" + f": {raw}" * bool(raw)
    if others := sum(reject["rows"] for reject in own["rejects"][_REASONS_SHOWN:]):
        yield f"  rejected  {others:,} for other reasons, which --format json lists"
    if notes := own["notes"]:
        yield f"  note      {notes[0]}" + f"; and notes on {len(notes) - 1:,} more files" * (len(notes) > 1)
