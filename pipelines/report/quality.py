"""What became of the input rows, and what the checks found. No row is ever quoted."""

from pipelines.report import wording as say
from pipelines.report.blocks import Block, Bullets, Grid, Section, Text
from pipelines.report.snapshot import ReportData, pipeline_notes, redacted

_SOURCES = {"gps": "GPS", "pois": "Points of interest"}
_COUNTS = {
    "rows_read": "Rows read",
    "rows_kept": "Kept",
    "rows_merged": "Merged",
    "rows_filtered": "Left out",
    "rows_rejected": "Unusable",
}
_MOST_REASONS = 10


def quality_section(snapshot: ReportData) -> Section:
    """The row counts, reasons for rejection, warnings and stale tables, with messages redacted."""
    checks = snapshot.read("check_results")
    blocks: list[Block] = [
        Text(f"{checks['passed'].sum():,} of {len(checks):,} checks on the data passed.", "lead")
    ]
    if snapshot.has("ingest_counts"):
        blocks.append(_row_counts(snapshot))
    if snapshot.has("rejected_rows"):
        blocks.append(_reasons(snapshot))
    failed = [redacted(snapshot, message) for message in checks.loc[~checks["passed"], "message"]]
    if warnings := [*pipeline_notes(snapshot, warnings=True), *failed]:
        blocks += [Text("Warnings, for the analyst", "heading"), Bullets(list(dict.fromkeys(warnings)))]
    if stale := _stale_tables(snapshot):
        blocks += [Text("What is not up to date", "heading"), Bullets(stale)]
    return Section("quality", "Data quality", "How good are the data?", blocks)


def _source(name: str) -> str:
    return _SOURCES.get(name, say.plain(name))


def _row_counts(snapshot: ReportData) -> Grid:
    counts = snapshot.read("ingest_counts").groupby("source")[list(_COUNTS)].sum()
    rows = [[_source(source), *(f"{count:,}" for count in row)] for source, row in counts.iterrows()]
    caption = "Merged rows are repeats, or further units sent to one call. Filters leave rows out."
    return Grid("Every row accounted for", ["Input", *_COUNTS.values()], rows, caption)


def _reasons(snapshot: ReportData) -> Grid:
    reasons = snapshot.query(
        "SELECT source, reason, count(*) AS n FROM rejected_rows GROUP BY ALL ORDER BY n DESC, 1, 2"
    )
    rows = [
        [_source(row.source), redacted(snapshot, row.reason), f"{row.n:,}"]
        for row in reasons.head(_MOST_REASONS).itertuples()
    ]
    caption = f"The commonest {_MOST_REASONS} of {len(reasons)} reasons." * (len(reasons) > _MOST_REASONS)
    return Grid("Why rows were unusable", ["Input", "Reason", "Rows"], rows, caption, labels=2)


def _stale_tables(snapshot: ReportData) -> list[str]:
    groups = {
        "Out of date until run again": snapshot.outdated_versions,
        "As last trained, without the newest records": snapshot.held_versions,
    }
    return [
        f"{words}: {', '.join(sorted(set(versions['table_name'])))}."
        for words, versions in groups.items()
        if len(versions)
    ]
