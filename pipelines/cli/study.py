"""`ems study`: runs one, and shows its table."""

import re

from ems_features.errors import InputError
from pipelines.cli.progress import TerminalReporter
from pipelines.config_errors import suggestion
from pipelines.config_file import ConfigFile
from pipelines.plan import declared_stages
from warehouse.schema import identifier
from warehouse.snapshots import LINK_NAME, open_published

_ROWS_SHOWN = 80
# With them, the figures themselves would not fit on a screen.
_INTERVAL_END = re.compile(r"_(low|high)(_s)?$")


def run_study(file: ConfigFile, name: str) -> None:
    studies = {stage.name: stage for stage in declared_stages() if stage.is_study}
    if name not in studies:
        raise InputError(f"There is no study `{name}`. {suggestion(name, sorted(studies), kind='studies')}")
    config, table = file.load(), studies[name].writes[0]
    from pipelines.runner import run_pipeline

    run_pipeline(config, [table.name], TerminalReporter())
    with open_published(config.store) as connection:
        print(f"\n{table.description}")
        shown = (
            f"round({identifier(column.name)}, {1 if column.unit else 3}) AS {identifier(column.name)}"
            if column.type == "DOUBLE"
            else identifier(column.name)
            for column in table.columns
            if not _INTERVAL_END.search(column.name)
        )
        connection.table(table.name).project(", ".join(shown)).show(max_rows=_ROWS_SHOWN, max_width=200)
        notes = connection.execute("SELECT message, is_warning FROM stage_notes WHERE stage = ?", [name])
        for message, is_warning in notes.fetchall():
            print("Warning: " * is_warning + message)
    print(f"All rows and intervals: table {table.name} in {config.store / LINK_NAME}")
