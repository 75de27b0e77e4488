"""Exports that were joined into one file, each under its own header."""

import pytest

from ems_features.ingest.formats import delimited
from ems_features.ingest.settings import CallSettings
from ems_features.ingest.sources.calls import read_calls

COLUMNS = ["id", "Patient", "unit_id", "lon", "lat", "received_at"]
LATER = {
    "reordered": (["Patient", "id", "unit_id", "lon", "lat", "received_at"], ","),
    "wider": (["id", "unit_id", "Patient", "lon", "lat", "received_at", "Phone"], ","),
    "narrower": (["id", "unit_id", "lon", "lat", "received_at"], ","),
    "semicolons": (COLUMNS[::-1], ";"),
}


def export(numbers, columns=COLUMNS, delimiter=","):
    def cells(number):
        own = {"id": f"C{number}", "unit_id": "M1", "lon": "-100.2", "lat": "38.7"}
        own["received_at"] = f"2026-10-05 {number // 60:02}:{number % 60:02}:00"
        return [own.get(name, "SECRET") for name in columns]

    return "".join(delimiter.join(row) + "\n" for row in [columns, *map(cells, numbers)])


def read(tmp_path, text):
    (tmp_path / "calls.csv").write_text(text, encoding="utf-8")
    return read_calls(CallSettings(path=tmp_path / "calls.csv"), timezone="UTC")


@pytest.mark.slow
@pytest.mark.parametrize("block", [100, 1 << 24])
@pytest.mark.parametrize("size", [3, 60])
@pytest.mark.parametrize("form", LATER)
def test_each_part_is_read_by_its_own_header(tmp_path, monkeypatch, form, size, block):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", block)
    first, second, third = (range(part * size, (part + 1) * size) for part in range(3))
    text = f"{export(first)}\ufeff{export(second, *LATER[form])}{export(third)}"
    result = read(tmp_path, text + "C999,SECRET,M1,-100.2,38.7,never\n")
    assert result.table.calls["call_id"].tolist() == [f"C{number}" for number in range(3 * size)]
    assert set(result.table.unit_responses["unit_id"]) == {"M1"}
    assert result.rejected["line"].tolist() == [3 * size + 4]
    assert "SECRET" not in result.rejected.to_csv()


def test_a_part_may_have_no_rows(tmp_path):
    assert len(read(tmp_path, export(range(3)) + export([], *LATER["reordered"])).table.calls) == 3


def test_a_report_s_parameters_are_still_a_title(tmp_path):
    assert len(read(tmp_path, "Unit,Priority,Date\nAll,All,today\n" + export(range(3))).table.calls) == 3
