"""No value of a column that is not used gets into the store, outside its archive, or into any message."""

import json

import geopandas as gpd
import pandas as pd
import pytest

NAME, PHONE, NOTE = "Canary Zebedee", "615-555-0142", "canary has chest pain"
HEADER = "call_id,patient,phone,unit_id,received_at,lon,lat,location,notes"


def row(n, *, patient=NAME, time=None, lon="-86.71", notes=NOTE):
    time = time or f"2024-03-02 {n % 24:02}:15:00"
    return f"C{n},{patient},{PHONE},M1,{time},{lon},36.1{n},7 Canary Street,{notes}"


def assert_clean(*texts):
    for text in texts:
        text = (text if isinstance(text, bytes) else text.encode()).lower()
        assert [word for word in (b"canary", b"zebedee", b"555-0142") if word in text] == []


def save(frame, path):
    match path.suffix:
        case ".xlsx":
            frame.to_excel(path, index=False)
        case ".parquet":
            frame.to_parquet(path)
        case ".jsonl":
            frame.to_json(path, orient="records", lines=True)
        case ".gpkg" | ".geojson" | ".gml":
            gpd.GeoDataFrame(frame, geometry=gpd.points_from_xy(frame.lon, frame.lat), crs=4326).to_file(path)
        case _:
            frame.to_csv(path, index=False)


def table(*rows):
    return pd.DataFrame([line.split(",") for line in rows], columns=HEADER.split(","))


@pytest.mark.slow
def test_runs_that_reject_rows_or_fail_leave_no_unused_value(region, ems, store_bytes):
    rows = [
        *(row(n) for n in range(12)),
        row(12, lon=""),
        row(13, patient="Zebedee, Canary"),
        row(14, patient="Zebedee, Canary", notes=""),
        row(15, patient="Zebedee, Canary, Canary").rsplit(",", 2)[0],
        row(16, patient='"Canary'),
        row(17, time="2024-13-45 10:00:00"),
        row(18)[:-30],
    ]
    (region.exports / "a.csv").write_text("\n".join([HEADER, *rows]))
    (region.exports / "empty.csv").write_text(HEADER + "\n")
    for number, suffix in enumerate((".xlsx", ".parquet", ".jsonl", ".gpkg", ".csv.gz"), 2):
        save(table(row(10 * number), row(10 * number + 1, time="never")), region.exports / f"b{suffix}")
    (region.folder / "gps.csv").write_text(
        f"vehicle_id,driver,time,lon,lat\nM1,{NAME},2024-03-02 10:00:00,-86.7,36.1\nM1,{NAME},,-86.7,36.1\n"
    )
    options = ("-c", region.folder, "--set=gps.path=gps.csv")
    results = [
        ems("run", *options, "--select=calls", "--select=gps_fixes"),
        ems("check", *options),
        ems("check", *options, "--format=json"),
    ]
    for result in results:
        assert result.code == 0, result.err
        assert "there are no rows in empty.csv" in result.out
        assert "the last row is cut off in a.csv (line 20)" in result.out
    raw = dict(region.query("SELECT line, raw FROM rejected_rows WHERE file = 'a.csv'"))
    assert sorted(raw) == list(range(14, 21))
    shown = {
        "call_id": "C12",
        "unit_id": "M1",
        "received_at": "2024-03-02 12:15:00",
        "lon": "",
        "lat": "36.112",
    }
    assert json.loads(raw[14]) == shown
    assert json.loads(raw[17])["received_at"] == "###-###-####"
    assert json.loads(raw[19])["received_at"] == "2024-13-45 10:00:00"
    assert region.query("SELECT count(*) FROM rejected_rows WHERE file LIKE 'b.%'") == [(5,)]

    failing = {
        "no_header.csv": "\n".join(rows[:12]),
        "broken.gpx": "<gpx><wpt>&Canary;</wpt></gpx>",
        "broken.kml": "<kml><Document><Placemark><Canary Zebedee></Placemark></Document></kml>",
    }
    for name, text in failing.items():
        (region.exports / name).write_text(text)
        results.append(ems("run", *options, "--select=calls"))
        assert (results[-1].code, name in results[-1].err) == (2, True)
        (region.exports / name).unlink()
    assert_clean(store_bytes(region.store), *(result.out + result.err for result in results))


UNUSABLE = {
    "no header": "\n".join(row(n) for n in range(30)),
    "no header, and a cell that is a usual name": "\n".join(row(n, notes="Ambulance") for n in range(30)),
    "no header and only words": f"{NAME},Canary Street,{NOTE}\n" * 3,
    "one row": row(1),
    "a title wider than the header": f"{NAME},{NOTE},canary,canary\nwann,wo\n2024-03-02 10:00,x\n",
    "another separator": "\n".join(row(n).replace(",", "~") for n in range(30)),
    "every row rejected": "\n".join([HEADER, *(row(n, lon="") for n in range(30))]),
    "every row too long": "\n".join([HEADER, *(row(n, patient="Zebedee, Canary") for n in range(30))]),
    "every row shifted": "\n".join(
        [HEADER, *(row(n, patient="Zebedee, Canary", notes="") for n in range(30))]
    ),
    "names as keys": json.dumps([{"id": n, "crew": {f"Canary {'Z' * n}": "driver"}} for n in range(5)]),
    "broken JSON": json.dumps([{"patient": NAME}])[:-5],
}


@pytest.mark.slow
@pytest.mark.parametrize("case", UNUSABLE)
def test_a_refusal_quotes_no_unused_value(ems, tmp_path, case):
    file, out = tmp_path / "export.csv", tmp_path / "out.csv"
    file.write_text(UNUSABLE[case])
    (tmp_path / "ems.toml").write_text('timezone = "UTC"')
    (tmp_path / "roads.csv").write_text('id,wkt\n1,"LINESTRING (-86.7 36.1, -86.71 36.1)"\n')
    config = ("-c", tmp_path / "ems.toml")
    commands = [
        ("init", tmp_path / "new", "--calls", file),
        *(("check", *config, f"--set={source}.path={file}") for source in ("calls", "gps", "roads", "pois")),
        ("check", *config, f"--set=calls.path={file}", "--set=calls.columns.id=Canar Zebede"),
        ("match", "--roads", tmp_path / "roads.csv", "--gps", file, "--output", out),
        ("route", *config, "--pairs", file),
        ("features", *config, "--at", file, "--output", out),
    ]
    for command in commands:
        result = ems(*command)
        assert result.code == 2, command
        assert_clean(result.out, result.err)


def test_init_offers_only_recurring_categories(ems, tmp_path):
    rows = table(*(row(n) for n in range(40))).assign(
        call_type=["Medical"] * 30 + ["Fire"] * 9 + [f"medical, {NAME}"],
        patient_status=[f"medical: {NOTE} {n}" for n in range(40)],
        priority=["1", "2"] * 19 + ["3", NAME],
    )
    save(rows[rows.columns[::-1]], tmp_path / "calls.csv")
    result = ems("init", tmp_path, "--calls", tmp_path / "calls.csv")
    config = (tmp_path / "ems.toml").read_text()
    assert '["Medical"]' in config
    assert '["1", "2", "3"]' in config
    assert_clean(result.out, result.err, config)
