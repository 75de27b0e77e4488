"""`ems study`: runs one, and shows its table."""

import shutil
import textwrap

from ems_features.errors import InputError
from pipelines.cli.run import run_in_terminal
from pipelines.cli.study_table import table_text
from pipelines.config_errors import suggestion
from pipelines.config_file import ConfigFile
from pipelines.plan import declared_stages
from warehouse import frames
from warehouse.schema import identifier
from warehouse.snapshots import LINK_NAME, open_published

_ROWS_SHOWN = 100
_USUAL_WIDTH = 120


def run_study(file: ConfigFile, name: str) -> None:
    studies = {stage.name: stage for stage in declared_stages() if stage.is_study}
    if name not in studies:
        raise InputError(f"There is no study `{name}`. {suggestion(name, sorted(studies), kind='studies')}")
    table = studies[name].writes[0]
    config = run_in_terminal(file, [table.name])
    with open_published(config.store) as connection:
        rows = frames.fetch(connection, f"FROM {identifier(table.name)}")
        notes = connection.execute("SELECT message, is_warning FROM stage_notes WHERE stage = ?", [name])
        messages = ["Warning: " * is_warning + message for message, is_warning in notes.fetchall()]
    width = shutil.get_terminal_size((_USUAL_WIDTH, 0)).columns
    print(f"\n{textwrap.fill(table.description, width)}\n")
    print(table_text(table, rows[:_ROWS_SHOWN], width))
    shown = f"These are {_ROWS_SHOWN} of {len(rows):,} rows. " if len(rows) > _ROWS_SHOWN else ""
    print(f"{shown}All rows and intervals: table {table.name} in {config.store / LINK_NAME}")
    for message in messages:
        print(f"\n{textwrap.fill(message, width, break_on_hyphens=False)}")
