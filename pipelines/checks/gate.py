"""Running the checks over a store, and refusing to publish past one that blocks."""

from collections.abc import Iterable
from functools import cache

import pandas as pd

from ems_features.errors import InputError
from pipelines.checks.check import Check, Finding, Inspection, declared_check
from pipelines.checks.history import HISTORY_CHECKS
from pipelines.checks.quality import QUALITY_CHECKS
from warehouse.schema import Table
from warehouse.tables.bookkeeping import CHECK_RESULTS

Findings = dict[Check, Finding]


@cache
def checks_of(table: Table) -> tuple[Check, ...]:
    declared = declared_check(table)
    others = (check for check in (*QUALITY_CHECKS, *HISTORY_CHECKS) if check.table == table)
    return (*([declared] if declared else []), *others)


class Gate:
    """Evaluates each check once in a run, so it must be asked of a table only when that is up to date."""

    def __init__(self, inspection: Inspection) -> None:
        self._inspection = inspection
        earlier = inspection.store.read(CHECK_RESULTS)
        self._earlier = {
            (row.table_name, row.check_name, row.content_hash): Finding(row.passed, row.message)
            for row in earlier.itertuples()
        }
        self._found: dict[tuple[Check, str], Finding] = {}

    def findings(self, tables: Iterable[Table], versions: pd.DataFrame) -> Findings:
        """Of those tables that have been built."""
        hashes = content_hashes(versions)
        return {
            check: self._finding(check, hashes[table.name])
            for table in tables
            if table.name in hashes
            for check in checks_of(table)
        }

    def _finding(self, check: Check, content_hash: str) -> Finding:
        if (check, content_hash) not in self._found:
            earlier = self._earlier.get((check.table.name, check.name, content_hash))
            self._found[check, content_hash] = (
                earlier if earlier and check.needs_rows_alone else check.evaluate(self._inspection)
            )
        return self._found[check, content_hash]


def content_hashes(versions: pd.DataFrame) -> dict[str, str]:
    """By table. One that stages share has the digests of all their parts."""
    parts: dict[str, list[str]] = {}
    for name, digest in zip(versions["table_name"], versions["content_hash"], strict=True):
        parts.setdefault(name, []).append(digest)
    return {name: " ".join(sorted(digests)) for name, digests in parts.items()}


def require_passed(findings: Findings) -> None:
    failures = [
        f"{check.table.name}, {check.name}: {finding.message}"
        for check, finding in findings.items()
        if check.is_blocking and not finding.passed
    ]
    if failures:
        start = "A check failed, so nothing was published and the last good snapshot stays."
        raise InputError("\n  ".join([start, *failures]))


def result_rows(findings: Findings, versions: pd.DataFrame) -> pd.DataFrame:
    hashes = content_hashes(versions)
    rows = [
        (check.table.name, check.name, check.is_blocking, *finding, hashes[check.table.name])
        for check, finding in findings.items()
    ]
    return pd.DataFrame(rows, columns=CHECK_RESULTS.column_names)
