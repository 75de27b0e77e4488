"""Running the checks on a store, and stopping a run whose blocking check fails."""

from collections.abc import Iterable
from functools import cache

import pandas as pd

from ems_features.errors import InputError
from pipelines.checks.check import Check, CheckContext, Finding, declared_check
from pipelines.checks.history import HISTORY_CHECKS
from pipelines.checks.quality import QUALITY_CHECKS
from warehouse.schema import Table
from warehouse.tables.bookkeeping import CHECK_RESULTS

Findings = dict[Check, Finding]


@cache
def checks_of(table: Table) -> tuple[Check, ...]:
    """Every check on the table."""
    declared = declared_check(table)
    others = (check for check in (*QUALITY_CHECKS, *HISTORY_CHECKS) if check.table == table)
    return (*([declared] if declared else []), *others)


class Gate:
    """Evaluates each check once in a run, so ask about a table only after it is up to date."""

    def __init__(self, context: CheckContext) -> None:
        self._context = context
        earlier = context.store.read(CHECK_RESULTS)
        self._earlier = {
            (row.table_name, row.check_name, row.content_hash): Finding(row.passed, row.message)
            for row in earlier.itertuples()
        }
        self._found: dict[tuple[Check, str], Finding] = {}

    def findings(self, tables: Iterable[Table], versions: pd.DataFrame) -> Findings:
        """The findings on those of the tables that have been built. `versions` is `table_versions`."""
        hashes = _content_hashes(versions)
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
                earlier if earlier and check.depends_only_on_rows else check.evaluate(self._context)
            )
        return self._found[check, content_hash]


def _content_hashes(versions: pd.DataFrame) -> dict[str, str]:
    """Each table's digest. That of a shared table joins the digests of all its stages' parts."""
    parts: dict[str, list[str]] = {}
    for name, digest in zip(versions["table_name"], versions["content_hash"], strict=True):
        parts.setdefault(name, []).append(digest)
    return {name: " ".join(sorted(digests)) for name, digests in parts.items()}


def require_passed(findings: Findings) -> None:
    """Raise `InputError`, naming each blocking check that failed."""
    failures = [
        f"{check.table.name}, {check.name}: {finding.message}"
        for check, finding in findings.items()
        if check.is_blocking and not finding.passed
    ]
    if failures:
        start = "A check failed, so nothing was published and the last good snapshot stays."
        raise InputError("\n  ".join([start, *failures]))


def result_rows(findings: Findings, versions: pd.DataFrame) -> pd.DataFrame:
    """The findings as rows of `check_results`."""
    hashes = _content_hashes(versions)
    rows = [
        (check.table.name, check.name, check.is_blocking, *finding, hashes[check.table.name])
        for check, finding in findings.items()
    ]
    return pd.DataFrame(rows, columns=CHECK_RESULTS.column_names)
