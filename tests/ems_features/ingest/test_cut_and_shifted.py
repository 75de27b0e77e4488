"""Rows that look sound and are not: cut off at the end of a file, or moved by a stray comma or quote."""

import gzip
import json

import pytest

from ems_features.ingest.formats import delimited
from ems_features.ingest.formats.tables import read_batches
from ems_features.ingest.settings import CallSettings
from ems_features.ingest.sources.calls import read_calls

LAST_COLUMNS = {
    "time": lambda n: f"2024-03-01 10:{n:02}:30",
    "twelve-hour time": lambda n: f"3/{n % 28 + 1}/2024 {n % 12 + 1}:{n:02}:30 PM",
    "padded decimal": lambda n: f"36.{n * 50 + 1000}",
    "category": lambda n: ("Medical", "Fire")[n % 2],
    "quoted text": lambda n: f'"fell, {"a" * n}\nand rose"',
    "phone": lambda n: f"615-555-01{n:02}",
    "id": lambda n: f"F2400{n:02}",
}


def batches(tmp_path, content, name="calls.csv"):
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(read_batches(path, "calls", CallSettings(path=path), known_names={"id", "unit"}))


@pytest.mark.parametrize("kind", LAST_COLUMNS)
def test_a_cut_anywhere_in_the_last_row_is_told_and_a_missing_newline_is_not_one(tmp_path, kind):
    *rows, last = (f"C{n},M1,{LAST_COLUMNS[kind](n)}" for n in range(35))
    above = "\n".join(["id,unit,last", *rows, ""])
    for end in range(1, len(last)):
        if "time" in kind and last[:end].endswith(","):
            continue  # the latest call may have no such time yet
        [batch] = batches(tmp_path, above + last[:end])
        assert batch.is_cut_off, last[:end]
        assert (len(batch.table), [row.line for row in batch.malformed]) == (34, [above.count("\n") + 1])
    [batch] = batches(tmp_path, above + last)
    assert (batch.is_cut_off, len(batch.table)) == (False, 35)


@pytest.mark.parametrize(
    "cells",
    [
        ["36.1234", "36.5678", "36.9012", "36.5"],
        ["12.5", "13.5", "14.5", "7"],
        ["M10", "M11", "M10", "M11", "M1"],
        ["Medical call", "Medical call", "Medical"],
        ["2024-03-01 10:00:00.5"] * 5 + ["2024-03-01 10:00:01"],
        ["2024-03-01 10:00:00"] * 40 + [""],
        ["3/10/2024 10:00", "3/11/2024 11:00", "3/12/2024 12:00", "4/1/2024 9:00"],
        ["Johnson", "Smith", "Miller", "John"],
    ],
)
def test_an_unusual_last_cell_that_may_be_whole_is_kept(tmp_path, cells):
    [batch] = batches(tmp_path, "id,last\n" + "\n".join(f"C{n},{cell}" for n, cell in enumerate(cells)))
    assert (batch.is_cut_off, batch.table["last"].to_pylist()) == (False, cells)


@pytest.mark.parametrize("footer", ["Total: 3 rows", "Total,3", "(3 rows affected)\n"])
def test_a_footer_is_no_cut(tmp_path, footer):
    [batch] = batches(tmp_path, "id,unit,last\nC1,M1,a\nC2,M1,b\nC3,M2,c\n" + footer)
    assert (batch.is_cut_off, len(batch.table), len(batch.malformed)) == (False, 3, 1)


def test_a_cut_is_told_in_a_batch_of_its_own_in_an_archive_and_in_json_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 1)
    text = "id,last\n" + "C1,2024-03-01 10:00:00\n" * 60 + "C2,2024-03-01 1"
    found = batches(tmp_path, gzip.compress(text.encode()), "calls.csv.gz")
    assert [batch.is_cut_off for batch in found][-2:] == [False, True]
    lines = "\n".join(json.dumps({"id": n}) for n in range(3))
    assert [batches(tmp_path, text, "calls.jsonl")[0].is_cut_off for text in (lines, lines[:-2])] == [
        False,
        True,
    ]


def calls(tmp_path, changed, ending=",fell"):
    rows = {
        n: f"C{n},2024-03-01 10:{n:02},-86.7,36.1,Ann Lee,M{n % 3}{ending * (n % 2) or ',' * bool(ending)}"
        for n in range(20)
    }
    rows |= {n: f"C{n},2024-03-01 10:{n:02},-86.7,36.1,{rest}" for n, rest in changed.items()}
    (tmp_path / "calls.csv").write_text("\n".join(["id,time,lon,lat,patient,unit,notes", *rows.values(), ""]))
    result = read_calls(CallSettings(path=tmp_path / "calls.csv"), timezone="UTC")
    return set(result.table.unit_responses["unit_id"].dropna()), list(result.rejected["line"] - 2)


@pytest.mark.parametrize(
    ("changed", "ending", "rejected"),
    [
        ({4: "Smith, John,M1,"}, ",fell", [4]),
        ({4: "Smith,John,,"}, ",fell", [4]),
        ({4: "Smith,John,M1"}, "", [4]),
        ({4: 'Ann Lee,"M1,John Smith fell'}, "", [4]),
        ({4: 'Ann Lee,"M1,fell', 7: 'Ann Lee,M1",fell'}, ",fell", [4]),
        ({4: "Ann Lee,M1,fell,"}, ",fell", []),
    ],
)
def test_a_name_that_a_comma_or_quote_has_moved_is_not_taken_for_the_unit(
    tmp_path, changed, ending, rejected
):
    units, lines = calls(tmp_path, changed, ending)
    assert ({unit.strip('"') for unit in units}, lines) == ({"M0", "M1", "M2"}, rejected)
