"""Every study that has been run, whether or not this package has heard of it."""

from pipelines.report import wording as say
from pipelines.report.blocks import Block, Fold, Section, Text
from pipelines.report.notes import stage_notes
from pipelines.report.snapshot import Snapshot
from pipelines.report.study_tables import StudyTable

STALE = "Out of date: the data or settings have changed since this study was run."


def studies_section(snapshot: Snapshot) -> Section:
    versions = snapshot.study_versions
    folds = [
        _study(snapshot, stage, sorted(tables)) for stage, tables in versions.groupby("stage")["table_name"]
    ]
    lead = (
        "Further experiments, in the analyst's terms. Small figures are likely ranges."
        if folds
        else "No studies have been run. Once the analyst runs one, it appears here."
    )
    return Section("studies", "Studies", "The studies in detail", [Text(lead), *folds])


def is_outdated(snapshot: Snapshot, table: str) -> bool:
    return snapshot.is_stale([table]) or snapshot.is_held([table])


def study_notes(snapshot: Snapshot, study: str) -> list[Text]:
    notes = stage_notes(snapshot)
    return [
        Text(note.message, "warning" if note.is_warning else "small")
        for note in notes[notes["stage"] == study].itertuples()
    ]


def _study(snapshot: Snapshot, study: str, tables: list[str]) -> Fold:
    main, *others = (StudyTable(snapshot, name) for name in tables)
    is_stale = is_outdated(snapshot, main.name)
    blocks: list[Block] = [*[Text(STALE, "warning")] * is_stale, *study_notes(snapshot, study)]
    blocks += [*main.chart(), *main.grid()] if snapshot.has(main.name) else [Text("It has no rows.")]
    blocks += [
        Fold(say.plain(table.name.removeprefix(f"{main.name}_")), table.grid(), table.description)
        for table in others
        # A learner's weights mean nothing to a reader.
        if snapshot.has(table.name) and "parameter" not in table.meanings
    ]
    return Fold(say.plain(study), blocks, main.description, "Stale" * is_stale)
