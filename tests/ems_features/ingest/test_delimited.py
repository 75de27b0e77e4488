"""Text tables as people save them, and the line numbers of their bad rows."""

import csv
import gzip
import io
import random

import pytest

from ems_features.errors import InputError
from ems_features.ingest.formats import delimited
from ems_features.ingest.settings import SiteSettings
from ems_features.ingest.sources.sites import read_stations

PLAIN = "name,lon,lat\nSão José,4.5,51.25\nWest End,-0.5,50.75\n"
EXPECTED = [["São José", 4.5, 51.25], ["West End", -0.5, 50.75]]
SAVED = {
    "bom": PLAIN.encode("utf-8-sig"),
    "utf16": PLAIN.encode("utf-16"),
    "utf16 without a mark": PLAIN.encode("utf-16-le"),
    "windows": PLAIN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r").encode(),
    "tabs": PLAIN.replace(",", "\t").encode(),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").encode(),
    "title": f"Station name and lat lon\nPrinted:,today\n\n{PLAIN}".encode(),
    "empty rows": PLAIN.replace("\nW", "\n\n,,\nW").encode(),
    "padded": b' NAME , Longitude , LAT\n"S\xc3\xa3o Jos\xc3\xa9", 4.5 , "51.25"\nWest End , -0.5, 50.75',
    "trailing commas": PLAIN.replace("5\n", "5,\n").encode(),
    "no-break space": PLAIN.replace("West ", "West\u00a0").encode(),
    "decomposed accents": PLAIN.replace("é", "e\u0301").encode(),
    "wide digits": PLAIN.replace("4.5", "４.５").encode(),
    "nul padding": PLAIN.replace("End", "End\0").encode(),
}


def read(tmp_path, content, name="stations.csv", **settings):
    (tmp_path / name).write_bytes(content)
    return read_stations(SiteSettings(path=tmp_path / name, **settings))


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_table(tmp_path, form):
    result = read(tmp_path, SAVED[form])
    assert result.table[["name", "lon", "lat"]].to_numpy().tolist() == EXPECTED
    assert result.counts["rows_read"].item() == 2


def test_gzip(tmp_path):
    assert len(read(tmp_path, gzip.compress(PLAIN.encode()), "stations.csv.gz").table) == 2


def test_a_guessed_encoding_is_noted_and_can_be_set(tmp_path):
    content = "name,lon,lat\nЮг,37.6,55.7\n".encode("cp1251")
    assert "set `encoding`" in read(tmp_path, content).counts["notes"].item()
    assert read(tmp_path, content, encoding="cp1251").table["name"].item() == "Юг"


def test_a_damaged_byte_spoils_one_character_and_is_noted(tmp_path):
    result = read(tmp_path, PLAIN.encode().replace(b"West", b"W\xe9st"))
    assert result.table["name"].tolist() == ["São José", "W\ufffdst End"]
    assert "were replaced" in result.counts["notes"].item()


def test_an_id_saved_as_a_float_is_the_same_id(tmp_path):
    result = read(tmp_path, b"id,lon,lat\n12.0,1,2\n12,1,2\n012,1,3\n")
    assert result.table["station_id"].tolist() == ["station:012", "station:12"]


def test_a_bad_row_costs_one_row_and_keeps_its_line(tmp_path):
    lines = [
        "Stations",
        "name,lon,lat",
        '"Two',
        'lines",1,2',
        "",
        '"Unclosed,1,3',
        'Pipe 5" wide,1,4',
        "Too,many,1,5",
        '"Also',
        'two",x,6',
        '"Last",1,7',
    ]
    result = read(tmp_path, "\r\n".join(lines).encode())
    assert sorted(result.table["lat"]) == [2, 4, 7]
    assert result.rejected[["line", "raw"]].to_numpy().tolist() == [
        [6, ""],
        [8, ""],
        [9, '{"name": "***", "lon": "***", "lat": "6"}'],
    ]


def test_short_rows_are_padded_only_where_the_writer_omits_empty_cells(tmp_path):
    assert len(read(tmp_path, b"lon,lat,name\n1,2,A\n1,3\n1,4\n").table) == 3
    cut_off = read(tmp_path, b"lon,lat,name\n1,2.25,A\n1,3.25,B\n1,4.")
    assert cut_off.rejected["line"].tolist() == [4]


@pytest.mark.parametrize("seed", range(10))
def test_blocks_agree_with_the_csv_module(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 40)
    rng = random.Random(seed)
    cells = ["a", "b,c", 'd"e', "f\ng", "", "h\n\ni"]
    rows = [[str(number), *rng.choices(cells, [20, 3, 3, 1, 3, 1], k=2)] for number in range(150)]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["id", "x", "y"])
    starts = []
    for row in rows:
        starts.append(text.getvalue().count("\n") + 1)
        writer.writerow(row)
    (tmp_path / "t.csv").write_text(text.getvalue())
    batches = list(delimited.read_delimited(tmp_path / "t.csv", known_names={"id"}, encoding=None))
    assert len(batches) > 5
    assert [list(row.values()) for batch in batches for row in batch.table.to_pylist()] == rows
    assert [line for batch in batches for line in batch.lines] == starts


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (b"", {}, "there are no rows"),
        (b"name,lon,lat\n", {}, "there are no rows"),
        (b"name,lon,lat\nA,0,0\nB,0,0\n", {}, r"every row, the place is \(0, 0\).*line 2"),
        (b"name,lon,lat\nA,532350,170050\n", {}, "set `crs`"),
        (b"name,lon,lat\nA,37.7,-122.4\n", {}, "swapped"),
        (b"name,street\nA,High\n", {}, "no coordinates.*name, street"),
        (b"lon,lat,lat\n1,2,3\n", {}, "several columns named 'lat'"),
        (PLAIN.encode(), {"columns": {"name": "nam"}}, "no column 'nam'.*Did you mean 'name'"),
        (PLAIN.encode(), {"columns": {"longitude": "lon"}}, "unknown key 'longitude'"),
        (PLAIN.encode(), {"keep": {"name": ["East"]}}, "leaves out every row.*no recurring values"),
        (b"lon,lat,open\n" + b"1,2,no\n" * 3, {"keep": {"open": ["yes"]}}, "leaves out every row.*'no'"),
        (PLAIN.encode(), {"keep": {"open": ["yes"]}}, "no column 'open', which `stations.keep`"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, settings, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, **settings)
