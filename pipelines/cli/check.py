"""`ems check`."""

import json
from collections.abc import Iterator
from typing import Any

from ems_features.errors import InputError
from ems_features.ingest.parsing.columns import column_names
from pipelines.config.schema import Config
from pipelines.setup.description import describe
from pipelines.setup.draft import printable
from pipelines.setup.survey import survey_inputs

_REASONS_SHOWN = 4
_EXAMPLE_CHARACTERS = 200


def print_check(config: Config, *, as_json: bool) -> None:
    survey = survey_inputs(config)
    found = describe(survey)
    print(json.dumps(found, indent=2) if as_json else "\n".join(map(printable, _lines(found))))
    if survey.refusals:
        raise InputError(f"`ems run` would be refused. {survey.refusals[0].message}")


def _lines(found: dict[str, Any]) -> Iterator[str]:
    yield f"{found['name']}, in {found['timezone']}"
    for source, own in found["inputs"].items():
        yield from _input_lines(source, own)
    yield ""
    if split := found["split"]:
        yield "Training days: {first} to {last}.".format(
            **split["train"]
        ) + " Test days: {first} to {last}.".format(**split["test"])
    for warning in found["warnings"]:
        yield f"Warning ({warning['code']}): {warning['message']}"
    if not found["warnings"]:
        yield "Nothing looks wrong."


def _input_lines(source: str, own: dict[str, Any]) -> Iterator[str]:
    files = own["files"][0] if len(own["files"]) == 1 else f"{len(own['files']):,} files"
    fates = (
        f"{own[f'rows_{fate}']:,} {fate}"
        for fate in ("kept", "merged", "filtered", "rejected")
        if own[f"rows_{fate}"]
    )
    yield ""
    yield f"{source}: {own['rows_read']:,} rows in {files}; {', '.join(fates)}"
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
