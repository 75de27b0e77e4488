"""Column lineage: the columns of its stage's inputs that each column is computed from.

For each table, a module here maps columns, separated by spaces, to their sources. The key `*` stands for all
the columns not otherwise named. Sources are written `table.column,column` and separated by spaces; among them
`=` is the column of the same name, and `*` is every column.

A figure's sources include the columns that choose, join or group the rows behind it. A column that comes only
from the user's files, the settings or the clock has none.
"""

from pipelines.lineage import demand, policies, roads
from warehouse.schema import Table
from warehouse.tables import declared_tables

DECLARED: dict[str, dict[str, str]] = roads.SOURCES | demand.SOURCES | policies.SOURCES


def column_sources(table: Table) -> dict[str, list[tuple[str, str]]]:
    """For each column, its (table, column) pairs, optional inputs included. All empty if none is declared."""
    entries = DECLARED.get(table.name, {})
    named = {column: sources for columns, sources in entries.items() for column in columns.split()}
    return {column: _pairs(named.get(column, named.get("*", "")), column) for column in table.column_names}


def _pairs(sources: str, own_name: str) -> list[tuple[str, str]]:
    pairs = []
    for source in sources.split():
        table, _, columns = source.partition(".")
        names = declared_tables()[table].column_names if columns == "*" else columns.split(",")
        pairs += [(table, own_name if name == "=" else name) for name in names]
    return list(dict.fromkeys(pairs))
