"""Which of a snapshot's tables are up to date, by the marks that it was published with."""

from functools import cached_property

import pandas as pd
from duckdb import DuckDBPyConnection

from warehouse import frames


class VersionedTables:
    """A base for readers of one snapshot, which supply the `connection`. Tables are given by name."""

    connection: DuckDBPyConnection

    @cached_property
    def versions(self) -> pd.DataFrame:
        """The rows of `table_versions`."""
        return frames.fetch(self.connection, "FROM table_versions")

    @property
    def held_versions(self) -> pd.DataFrame:
        """The rows of `versions` for models that the daily job kept although newer records had come."""
        return self.versions[self.versions["is_held"]]

    @property
    def outdated_versions(self) -> pd.DataFrame:
        """The rows of `versions` for tables that are stale and not held."""
        return self.versions[self.versions["is_stale"] & ~self.versions["is_held"]]

    def is_held(self, *tables: str) -> bool:
        """Whether any of the tables is held."""
        return bool(self.held_versions["table_name"].isin(tables).any())

    def is_outdated(self, *tables: str) -> bool:
        """Whether any of the tables is outdated, and so may refer to other segments or stations by number."""
        return bool(self.outdated_versions["table_name"].isin(tables).any())
