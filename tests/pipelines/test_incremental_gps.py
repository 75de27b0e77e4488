"""GPS files that arrive, overlap, change and go, against a run from scratch and against plain answers."""

import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from ems_features.errors import InputError
from ems_features.geo import LocalPlane
from ems_features.ingest.sources.source import Source
from ems_features.matching.traces import Matcher, match_traces
from pipelines.config.file import ConfigFile
from pipelines.engine.session import Reporter, open_session
from warehouse.store import Store
from warehouse.tables.inputs import FIX_DAYS, GPS_FIXES, INGEST_COUNTS, REJECTED_ROWS
from warehouse.tables.matching import MATCHED_BATCHES, MATCHED_DAYS, MATCHED_FIXES, MATCHED_PATHS
from warehouse.tables.network import ROAD_SEGMENTS

pytestmark = pytest.mark.slow

ZONE = "America/Chicago"
PLANE = LocalPlane(-86.8, 36.1)
CONFIG = f'timezone = "{ZONE}"\nroads.path = "roads.csv"\ngps = {{path = "gps", removed_files = "drop"}}\n'
BLOCKS = 40
INPUT_TABLES = (GPS_FIXES, FIX_DAYS, INGEST_COUNTS, REJECTED_ROWS)
MATCHED_TABLES = (MATCHED_FIXES, MATCHED_PATHS, MATCHED_DAYS, MATCHED_BATCHES)


class Region:
    """One street running east in blocks of 300 m, and a folder for traces."""

    def __init__(self, folder):
        self.folder, self.gps = folder, folder / "gps"
        self.gps.mkdir()
        lon, lat = PLANE.to_degrees(300.0 * np.arange(BLOCKS + 1), np.zeros(BLOCKS + 1))
        lines = [f'"LINESTRING ({lon[n]} {lat[n]}, {lon[n + 1]} {lat[n + 1]})"' for n in range(BLOCKS)]
        (folder / "roads.csv").write_text("\n".join(["wkt", *lines]))
        (folder / "ems.toml").write_text(CONFIG)

    def export(self, name, *traces, stamp="%Y-%m-%d %H:%M:%S%z"):
        fixes = pd.concat(traces)
        fixes.assign(time=fixes["time"].dt.strftime(stamp)).to_csv(self.gps / name, index=False)

    def run(self, table=MATCHED_PATHS, store="store", *overrides, publish=False):
        config = ConfigFile.locate(self.folder, [f"store={self.folder / store}", *overrides]).load()
        with open_session(config, Reporter()) as session:
            session.bring_up_to_date(session.plan.writers[table])
            if publish:
                session.publish("test")
        return Store(config.store)


@pytest.fixture
def region(tmp_path):
    return Region(tmp_path)


def trace(start, minutes, *, vehicle="a", metres=None, north_m=0.0):
    """A fix every minute: by default driving east at 30 km/h."""
    time = pd.date_range(pd.Timestamp(start, tz=ZONE), periods=minutes, freq="min")
    east_m = 50 + 500.0 * np.arange(minutes) if metres is None else np.broadcast_to(metres, minutes)
    lon, lat = PLANE.to_degrees(east_m, np.full(minutes, north_m))
    return pd.DataFrame({"vehicle": vehicle, "time": time, "lon": lon, "lat": lat})


def rows(store, table):
    return store.query(f"FROM {table.name} ORDER BY ALL")


def warnings(store):
    return " ".join(store.query("FROM stage_notes WHERE is_warning AND stage = 'gps'")["message"])


def shuttle(rng, vehicle):
    """Three days up and down the street, with parking, silences and a clock change."""
    minutes = 3 * 1440
    state = rng.choice(["drives", "parks", "is silent"], minutes // 8, p=[0.4, 0.3, 0.3]).repeat(8)
    east_m = 50 + np.abs(np.cumsum(400.0 * (state != "parks")) % 23_000 - 11_500)
    fixes = trace("2024-11-01 22:00", minutes, vehicle=vehicle, metres=east_m + rng.normal(0, 3, minutes))
    return fixes[(state != "is silent") & fixes["time"].dt.hour.isin([22, 23, 0, 1, 2])]


@pytest.mark.parametrize("seed", range(2))
def test_any_history_of_files_gives_the_tables_of_a_run_from_scratch(region, seed):
    rng = np.random.default_rng(seed)
    fixes = pd.concat(shuttle(rng, name) for name in "ab").sort_values("time", ignore_index=True)
    files = {}
    for step, action in enumerate(["add", "add", *rng.permutation(["add", "correct", "repeat", "remove"])]):
        name, earlier = f"{rng.integers(100)}_{step}.csv", rng.choice(list(files) or [""])
        if action == "add":
            first = rng.integers(len(fixes) - 300)
            files[name] = fixes[first : first + rng.integers(200, 800)].copy()
            files[name].iloc[rng.integers(200), 2] = np.nan
        elif action == "correct":
            files[earlier] = files[earlier][40:].assign(lat=lambda part: part["lat"] + 3e-5)
        elif action == "repeat":
            files[name] = files[earlier][:150].assign(lat=lambda part: part["lat"] - 2e-5)
        else:
            del files[earlier]
            (region.gps / earlier).unlink()
        for name, part in files.items():
            region.export(name, part)
        store = region.run()
        if step in (3, 5):
            scratch = region.run(MATCHED_PATHS, f"scratch{step}")
            for table in (*INPUT_TABLES, *MATCHED_TABLES):
                pd.testing.assert_frame_equal(rows(store, table), rows(scratch, table), check_exact=True)

    order = sorted(files, key=lambda name: [int(part) for part in name[:-4].split("_")])
    latest = pd.concat(files[name].assign(file=name) for name in order).dropna()
    latest = latest.drop_duplicates(["vehicle", "time"], keep="last").sort_values(["vehicle", "time"])
    np.testing.assert_allclose(rows(store, GPS_FIXES)["lat"], latest["lat"], rtol=1e-12)
    kept = store.query("SELECT file, rows_kept FROM ingest_counts WHERE source = 'gps'").to_numpy()
    assert Counter(dict(kept)) == Counter(latest["file"])
    key = list(GPS_FIXES.key)
    pd.testing.assert_frame_equal(rows(store, MATCHED_FIXES)[key], rows(store, GPS_FIXES)[key])


def test_a_new_day_is_the_only_one_parsed_and_matched_and_its_first_trip_stays_whole(region, monkeypatch):
    overnight = trace("2024-11-02 23:50", 20)
    region.export("1.csv", trace("2024-11-01 12:00", 10), trace("2024-11-02 12:00", 10), overnight[:10])
    before = rows(region.run(), MATCHED_DAYS)
    parsed, matched = [], []
    read_file, match = Source.read_file, Matcher.match
    monkeypatch.setattr(Source, "read_file", lambda *a: parsed.append(a[1]) or read_file(*a))
    monkeypatch.setattr(Matcher, "match", lambda *a: matched.append(len(a[1])) or match(*a))

    # The second trip runs from 01:53 summer time to 01:07 winter time.
    through_change = trace("2024-11-03 06:53Z", 15)
    region.export("2.csv", overnight[10:], through_change, stamp="%Y-%m-%d %H:%M:%S")
    store = region.run()
    assert (parsed, matched) == ([1], [20, 15])
    days = rows(store, MATCHED_DAYS)
    assert days["fingerprint"][:2].tolist() == before["fingerprint"].tolist()
    assert days[["fixes", "matched_share"]].to_numpy().tolist() == [[10, 1], [20, 1], [25, 1]]

    settings = ConfigFile.locate(region.folder).load().matching
    whole = match_traces(rows(store, GPS_FIXES), store.read(ROAD_SEGMENTS), settings).paths
    assert rows(store, MATCHED_PATHS).drop(columns="batch").to_csv() == whole.to_csv()
    assert list(whole["trip_id"].unique())[2:] == ["a@2024-11-03T04:50:00Z", "a@2024-11-03T06:53:00Z"]

    parsed.clear(), matched.clear()
    shutil.rmtree(store.folder / "cache")
    region.export("3.csv", overnight)
    region.run()
    assert (parsed, matched) == ([0, 1, 2], [])


def test_a_vehicle_that_never_falls_silent_ties_no_days_together(region):
    standing = trace("2024-03-01 00:00", 3 * 1440 - 5, metres=50)
    region.export("1.csv", standing, trace("2024-03-03 23:55", 15), trace("2024-03-06 12:00", 9, north_m=900))
    store = region.run()
    times = rows(store, MATCHED_FIXES).groupby("batch")["recorded_at"]
    assert (times.max() - times.min()).max() < pd.Timedelta(days=2)
    paths = rows(store, MATCHED_PATHS)
    assert (paths["trip_id"].nunique(), paths["driven_m"].sum()) == (1, pytest.approx(7000, abs=1))
    assert rows(store, MATCHED_DAYS)["matched_share"].tolist() == [1, 1, 1, 1, 0]


def test_a_run_that_is_cut_short_resumes_and_other_settings_match_every_day(region, monkeypatch):
    region.export("1.csv", *(trace(f"2024-03-0{day} 12:00", 10 + day) for day in (1, 2, 3)))
    matched, match = [], Matcher.match

    def fails_once(matcher, fixes):
        matched.append(len(fixes))
        if matched == [11, 12, 13]:
            raise KeyboardInterrupt
        return match(matcher, fixes)

    monkeypatch.setattr(Matcher, "match", fails_once)
    with pytest.raises(KeyboardInterrupt):
        region.run()
    assert len(rows(region.run(), MATCHED_FIXES)) == 36
    assert len(rows(region.run(MATCHED_PATHS, "store", "matching.gps_error_m=7"), MATCHED_FIXES)) == 36
    assert matched == [11, 12, 13, 13, 11, 12, 13]


def test_fixes_that_vanish_from_a_file_are_reported(region):
    (region.folder / "ems.toml").write_text(CONFIG.replace(', removed_files = "drop"', ""))
    region.export("all.csv", trace("2024-03-01 12:00", 10), trace("2024-03-02 12:00", 10))
    assert not warnings(region.run(GPS_FIXES, publish=True))
    region.export("all.csv", trace("2024-03-02 12:03", 10))
    assert rows(region.run(GPS_FIXES, publish=True), FIX_DAYS)["fixes"].tolist() == [10, 13]
    region.export("all.csv", trace("2024-03-02 12:03", 6))
    store = region.run(GPS_FIXES, publish=True)
    assert rows(store, FIX_DAYS)["fixes"].tolist() == [10, 9]
    found = store.query("SELECT message FROM check_results WHERE check_name = 'rows_dropped'")["message"]
    assert "4 fixes that were published, of 2024-03-02," in found.item()


def test_dates_that_other_files_decide_are_read_again_when_those_change(region):
    region.export("1.csv", trace("2024-03-04 12:00", 2), stamp="%m/%d/%Y %H:%M")
    region.export("2.csv", trace("2024-03-25 12:00", 2), stamp="%m/%d/%Y %H:%M")
    assert str(rows(region.run(GPS_FIXES), FIX_DAYS)["day"].max()) == "2024-03-25"
    region.export("2.csv", trace("2024-03-25 12:00", 2), stamp="%d/%m/%Y %H:%M")
    assert str(rows(region.run(GPS_FIXES), FIX_DAYS)["day"].max()) == "2024-04-03"
    (region.gps / "2.csv").unlink()
    with pytest.raises(InputError, match="fit either order"):
        region.run(GPS_FIXES)


def test_a_damaged_cache_only_costs_time(region):
    region.export("1.csv", trace("2024-03-01 12:00", 10))
    for step, suffix in enumerate(["json", "parquet"], start=2):
        for path in (region.run(GPS_FIXES).folder / "cache" / "gps").glob(f"*.{suffix}"):
            path.write_bytes(path.read_bytes()[:9])
        region.export(f"{step}.csv", trace(f"2024-03-01 1{step + 1}:00", 10))
    assert len(rows(region.run(GPS_FIXES), GPS_FIXES)) == 30
