"""The tables and views that a query reads, from DuckDB's own parse of it.

DuckDB's `get_table_names` binds the query without its tables' columns, and so fails on USING.
"""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from duckdb import DuckDBPyConnection

from warehouse.schema import identifier

# DuckDB gives a view back as a whole CREATE statement, in which a quoted name may hold anything.
_BEFORE_QUERY = re.compile(r'(?:"[^"]*"|[^"])*? AS ')
_built_in: set[str] = set()


def relations_read(connection: DuckDBPyConnection, sql: str) -> set[str]:
    """The lower-case names that a query reads, through views and macros; all names if that is unknown."""
    search = _Search(connection)
    search.query(sql, {})
    return search.found


def relations_behind(connection: DuckDBPyConnection, name: str) -> set[str]:
    """The name itself and, for a view, all that it reads."""
    return {name} | relations_read(connection, f"FROM {identifier(name)}")


@dataclass
class _Search:
    """`ctes` are the names that hide a table, and `given` the texts passed to the macro being read."""

    connection: DuckDBPyConnection
    found: set[str] = field(default_factory=set)
    _macros_seen: set[str] = field(default_factory=set)

    def query(self, sql: str, given: Mapping[str, str | None], ctes: frozenset[str] = frozenset()) -> None:
        [(text,)] = self._rows("SELECT json_serialize_sql(?::VARCHAR)", sql)
        tree = json.loads(text)
        if not tree["error"]:
            self._walk(tree["statements"], ctes, given)
        # A mistake of syntax is better told by running the query.
        elif tree["error_type"] != "parser":
            self._anything()

    def _walk(self, node: Any, ctes: frozenset[str], given: Mapping[str, str | None]) -> None:
        if isinstance(node, dict):
            for cte in node.get("cte_map", {}).get("map", ()):
                self._walk(cte["value"], ctes, given)
                ctes |= {cte["key"].lower()}
            if node.get("type") == "RECURSIVE_CTE_NODE":
                # Its first part cannot read the CTE, so there the name is still a table's.
                self._walk(node["left"], ctes, given)
                ctes |= {node["cte_name"].lower()}
            elif node.get("type") == "BASE_TABLE":
                if node.get("schema_name") or node["table_name"].lower() not in ctes:
                    self._relation(node["table_name"].lower())
            elif node.get("class") == "FUNCTION":
                self._function(node, ctes, given)
            node = [value for key, value in node.items() if key != "cte_map"]
        for child in node if isinstance(node, list) else ():
            self._walk(child, ctes, given)

    def _relation(self, name: str) -> None:
        if name not in self.found:
            self.found.add(name)
            views = "SELECT sql FROM duckdb_views() WHERE NOT internal AND lower(view_name) = ?"
            for (sql,) in self._rows(views, name):
                self.query(_BEFORE_QUERY.sub("", sql, count=1), {})

    def _function(self, node: Any, ctes: frozenset[str], given: Mapping[str, str | None]) -> None:
        name, texts = node["function_name"].lower(), list(_texts(node, given))
        if name in ("query", "query_table"):
            if texts and texts[0]:
                self.query(texts[0] if name == "query" else f"FROM {texts[0]}", {}, ctes)
            else:
                self._anything()
        elif (
            name not in self._built_in()
            and (call := repr((name, texts, sorted(ctes)))) not in self._macros_seen
        ):
            self._macros_seen.add(call)
            for kind, parameters, body in self._rows(
                "SELECT function_type, parameters, macro_definition FROM duckdb_functions() "
                "WHERE NOT internal AND lower(function_name) = ?",
                name,
            ):
                passed = dict(zip(map(str.lower, parameters), texts, strict=False))
                self.query(body if kind == "table_macro" else f"SELECT {body}", passed, ctes)

    def _built_in(self) -> set[str]:
        """Kept, since listing the functions takes longer than most queries."""
        if not _built_in:
            listed = self._rows("SELECT function_name FROM duckdb_functions() WHERE internal")
            _built_in.update(name for (name,) in listed)
        return _built_in

    def _anything(self) -> None:
        listed = self._rows("SELECT lower(table_name) FROM information_schema.tables")
        self.found.update(name for (name,) in listed)

    def _rows(self, sql: str, *values: str) -> list[tuple[Any, ...]]:
        return self.connection.execute(sql, list(values)).fetchall()


def _texts(function: Any, given: Mapping[str, str | None]) -> Iterator[str | None]:
    """For each argument, the text or name that it is written as; None if it is named or computed."""
    for argument in function.get("arguments", ()):
        expression = argument["expression"]
        if argument.get("name"):
            yield None
        elif expression["class"] == "COLUMN_REF":
            name = ".".join(expression["column_names"])
            yield given.get(name.lower(), None if given else name)
        else:
            yield expression.get("literal", {}).get("text")
