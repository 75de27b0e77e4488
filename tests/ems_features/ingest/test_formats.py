"""The same rows in every format that people save them in."""

import bz2
import gzip
import io
import json
import tarfile
import zipfile
from datetime import date, datetime, time

import geopandas as gpd
import openpyxl
import pandas as pd
import pytest

from ems_features.errors import InputError
from ems_features.ingest.settings import CallSettings, GpsSettings, SiteSettings
from ems_features.ingest.sources.calls import read_calls
from ems_features.ingest.sources.gps import read_fixes
from ems_features.ingest.sources.sites import read_stations

HEADER = ["id", "name", "lon", "lat"]
ROWS = [["007", "São José", 4.5, 51.25], [12, "West", -0.5, 50.75]]
EXPECTED = [["station:007", "São José", 4.5, 51.25], ["station:12", "West", -0.5, 50.75]]
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
CSV = "id,name,lon,lat\n007,São José,4.5,51.25\n12,West,-0.5,50.75\n".encode()


def as_json(document):
    return json.dumps(document).encode()


def placed(place):
    return [{"id": id_, "name": name, **place(lon, lat)} for id_, name, lon, lat in ROWS]


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(name, content):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo(name)
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def open_document(rows):
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    body = "".join(f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in rows)
    table = f'<table:table table:name="A">{body}</table:table>'
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f"<office:document-content>{table}</office:document-content>",
        }
    )


def parquet():
    return pd.DataFrame(RECORDS).astype({"id": str}).to_parquet()


SAVED = {
    "titled.xlsx": lambda: workbook(A=[["Station name list"], [], HEADER, ROWS[0], [], ROWS[1]]),
    "sheets.xlsm": lambda: workbook(
        Notes=[["Field", "Meaning"], ["lon", "east"]],
        North=[HEADER, ROWS[0]],
        South=[HEADER[::-1], ROWS[1][::-1]],
        Hospitals=[HEADER, [1, "General", 1, 50]],
        Empty=[],
    ),
    "book.ods": lambda: open_document([HEADER, *ROWS]),
    "list.json": lambda: as_json(RECORDS),
    "keyed.json": lambda: as_json({"result": {"fields": [{"id": n} for n in HEADER], "records": RECORDS}}),
    "wrapped.json": lambda: as_json({"records": [{"fields": record} for record in RECORDS]}),
    "rows.json": lambda: as_json(
        {"meta": {"view": {"columns": [{"name": n} for n in HEADER]}}, "data": ROWS}
    ),
    "grid.json": lambda: as_json([HEADER, *ROWS]),
    "columns.json": lambda: pd.DataFrame(RECORDS).to_json().encode(),
    "lines.jsonl": lambda: b"\n".join(map(as_json, RECORDS)),
    "nested.json": lambda: as_json(placed(lambda x, y: {"site": {"latitude": str(y), "longitude": str(x)}})),
    "point.json": lambda: as_json(
        placed(lambda x, y: {"location": {"type": "Point", "coordinates": [x, y]}})
    ),
    "coordinates.json": lambda: as_json(placed(lambda x, y: {"coordinates": [x, y]})),
    "esri.json": lambda: as_json(
        {
            "features": [
                {"attributes": {"id": i, "name": n}, "geometry": {"x": x, "y": y}} for i, n, x, y in ROWS
            ]
        }
    ),
    "list.json.gz": lambda: gzip.compress(as_json(RECORDS)),
    "table.parquet.gz": lambda: gzip.compress(parquet()),
    "table.csv.bz2": lambda: bz2.compress(CSV),
    "table.tgz": lambda: tarred("a/b.csv", CSV),
    "mac.zip": lambda: zipped({"a/b.csv": CSV, "__MACOSX/a/._b.csv": b"\0\5", "a/README.txt": "name,x\n1,2"}),
    "many.zip": lambda: zipped(
        {
            "1.json": as_json(RECORDS[:1]),
            "../2.csv": "LAT;Lon;Extra;Name;ID\n50,75;-0,5;;West;12",
            "fields.csv": "field,meaning\nlon,east",
        }
    ),
    "text.xls": lambda: CSV,
    "book.csv": lambda: workbook(A=[HEADER, *ROWS]),
    "packed.csv": lambda: gzip.compress(CSV),
    "unpacked.csv.gz": lambda: CSV,
    "json.txt": lambda: json.dumps(RECORDS).encode("utf-16"),
    "parquet.export": parquet,
    "brackets.csv": lambda: CSV.replace(b"id,name", b"[id],[name]"),
}


def saved(folder, name, content):
    (folder / name).write_bytes(content)
    return folder / name


@pytest.mark.parametrize("name", SAVED)
def test_every_format_gives_the_same_table(tmp_path, name):
    result = read_stations(SiteSettings(path=saved(tmp_path, name, SAVED[name]())))
    assert result.table.to_numpy().tolist() == EXPECTED
    assert result.counts[["rows_read", "rows_kept"]].to_numpy().tolist() == [[2, 2]]


def test_a_zipped_shapefile_keeps_its_coordinate_system(tmp_path):
    points = gpd.points_from_xy([4.5], [51.25], crs=4326).to_crs(3857)
    gpd.GeoDataFrame({"name": ["A"]}, geometry=points).to_file(tmp_path / "s.shp")
    content = zipped({f"deep/{file.name}": file.read_bytes() for file in tmp_path.iterdir()})
    table = read_stations(SiteSettings(path=saved(tmp_path, "s.zip", content))).table
    assert table.loc[0, ["lon", "lat"]].tolist() == pytest.approx([4.5, 51.25])


def test_esri_json_states_its_coordinate_system(tmp_path):
    feature = {"attributes": {"name": "A"}, "geometry": {"x": 111_319.4908, "y": 0}}
    content = as_json({"spatialReference": {"wkid": 102100}, "features": [feature]})
    table = read_stations(SiteSettings(path=saved(tmp_path, "s.json", content))).table
    assert table.loc[0, ["lon", "lat"]].tolist() == pytest.approx([1, 0])


def test_sheets_that_go_unread_are_named_and_one_can_be_chosen(tmp_path):
    path = saved(tmp_path, "s.xlsx", SAVED["sheets.xlsm"]())
    assert "'Notes', 'Hospitals'" in read_stations(SiteSettings(path=path)).counts["notes"].item()
    assert read_stations(SiteSettings(path=path, layer="south")).table["name"].tolist() == ["West"]
    with pytest.raises(InputError, match=r"no sheet 'East'.*North, South"):
        read_stations(SiteSettings(path=path, layer="East"))


def test_a_workbook_s_own_dates_times_and_row_numbers(tmp_path):
    whole = [["Report"], ["id", "received", "lon", "lat"], [1, datetime(2024, 3, 4), 4, 50]]
    whole += [[2, datetime(2024, 3, 4, 14, 30, 1), 4, 50], [3, "never", 4, 50]]
    apart = [["id", "date", "time", "lon", "lat"], [240650000123, date(2024, 3, 5), time(9, 5), 4, 50]]
    path = saved(tmp_path, "c.xlsx", workbook(A=whole, B=apart))
    result = read_calls(CallSettings(path=path), timezone="UTC")
    calls = result.table.calls
    assert calls["call_id"].tolist() == ["1", "2", "240650000123"]
    assert calls["received_at"].dt.strftime("%d %X").tolist() == ["04 00:00:00", "04 14:30:01", "05 09:05:00"]
    assert (result.rejected["line"].item(), result.rejected["raw"].item()[:3]) == (5, "A: ")


def test_archived_files_that_disagree_on_the_order_of_dates_are_refused(tmp_path):
    days = {"a.csv": "25/03/2024", "b.csv": "03/26/2024"}
    content = zipped({name: f"time,lon,lat\n{day} 10:00,4,50" for name, day in days.items()})
    with pytest.raises(InputError, match="both day first and month first"):
        read_calls(CallSettings(path=saved(tmp_path, "c.zip", content)), timezone="UTC")


def test_a_damaged_json_line_costs_one_row(tmp_path):
    content = b"\n".join([as_json(RECORDS[0]), b'{"id": ', as_json(RECORDS[1])])
    result = read_stations(SiteSettings(path=saved(tmp_path, "s.jsonl", content)))
    assert (result.table.to_numpy().tolist(), result.rejected["line"].tolist()) == (EXPECTED, [2])


def test_gpx_tracks_are_named_by_themselves_or_by_their_files(tmp_path):
    def track(name, *minutes):
        point = '<trkseg><trkpt lat="50" lon="4"><time>2024-03-25T10:0{}:00Z</time>{}</trkpt></trkseg>'
        speed = "<extensions><speed>10</speed></extensions>"
        return f"<trk><name>{name}</name>{''.join(point.format(at, speed) for at in minutes)}</trk>"

    gpx = '<gpx xmlns="http://www.topografix.com/GPX/1/1"><wpt lat="1" lon="2"><name>HQ</name></wpt>{}</gpx>'
    saved(tmp_path, "fleet.gpx", gpx.format(track("M1", 1, 2) + track("M2", 3)).encode())
    saved(tmp_path, "vans.zip", zipped({f"{n}.gpx": gpx.format(track("Track 001", 4)) for n in "ab"}))
    fixes = read_fixes(GpsSettings(path=tmp_path), timezone="Asia/Tokyo").table
    assert fixes["vehicle_id"].tolist() == ["M1", "M1", "M2", "vans.zip/a", "vans.zip/b"]
    assert fixes["recorded_at"].dt.strftime("%H%M").tolist() == ["1001", "1002", "1003", "1004", "1004"]
    assert set(fixes["speed_kmh"]) == {36}
    stations = read_stations(SiteSettings(path=tmp_path / "fleet.gpx")).table
    assert stations.to_numpy().tolist() == [["station:HQ", "HQ", 2, 1]]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("s.zip", zipped({"s.csv": CSV})[:-30], "Cannot read stations from .*s.zip"),
        ("s.csv.gz", gzip.compress(CSV)[:-9], "Cannot read stations from .*s.csv.gz"),
        ("s.zip", zipped({"a.pdf": "", "b.png": ""}), "holds no CSV"),
        ("s.zip", zipped({"in.json": "[{"}), r"s\.zip/in\.json is not valid JSON"),
        ("s.json", b"// stations\n" + json.dumps(RECORDS, indent=1).encode(), "not valid JSON.*line 1"),
        ("s.json", b"[" * 100_000, "Cannot read stations"),
        ("s.xls", b"<html><table></table></html>", "web page"),
        ("s.xls", b"\xd0\xcf\x11\xe0" + bytes(600), "Cannot read stations"),
        ("s.gpx", b"<gpx><trk>", "Cannot read stations"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused_by_name(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read_stations(SiteSettings(path=saved(tmp_path, name, content)))


def test_a_mapped_optional_column_may_be_in_only_some_files(tmp_path):
    saved(tmp_path, "1.csv", b"WHEN,LAT,LON\n25/03/2024 10:00,50,4\n")
    saved(tmp_path, "2.csv", b"lon,lat,when,grade\n4,50,26/03/2024 10:00,red\n")
    columns = {"received_at": "When", "priority": "Grade"}
    result = read_calls(CallSettings(path=tmp_path, columns=columns), timezone="UTC")
    assert result.table.calls["priority"].fillna("").tolist() == ["", "red"]
    assert "only in other files" in result.counts["notes"][0]
    with pytest.raises(InputError, match="no column 'Graed'"):
        read_calls(CallSettings(path=tmp_path, columns={**columns, "priority": "Graed"}), timezone="UTC")


@pytest.mark.parametrize(("ending", "renamed"), [(".shp", ".shp"), (".gpkg", ".gpkg"), (".gpkg", ".csv")])
def test_a_gis_file_may_have_any_name(tmp_path, ending, renamed):
    layer = gpd.GeoDataFrame({"name": ["A"]}, geometry=gpd.points_from_xy([4.5], [51.25], crs=4326))
    layer.to_file(tmp_path / f"s{ending}")
    for file in list(tmp_path.iterdir()):
        file.rename(tmp_path / f"o';[a]*!{file.suffix.replace(ending, renamed)}")
    table = read_stations(SiteSettings(path=tmp_path / f"o';[a]*!{renamed}")).table
    assert table.to_numpy().tolist() == [["station:A", "A", 4.5, 51.25]]
