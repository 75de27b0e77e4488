"""Calls that are loaded night by night equal those read all at once, whatever happens in between."""

import itertools
import shutil
from collections import Counter

import duckdb
import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from shapely import LineString

from ems_features.errors import InputError
from ems_features.ingest.sources import call_files, source
from ems_features.ingest.sources.calls import read_calls
from pipelines.config.schema import Config
from pipelines.engine.session import Reporter, open_session
from pipelines.stages.inputs import calls as calls_stage
from warehouse.store import Store
from warehouse.tables.inputs import CALL_FILES, CALLS, INGEST_COUNTS, REJECTED_ROWS, ROADS, UNIT_RESPONSES

pytestmark = pytest.mark.slow

START = pd.Timestamp("2024-03-01")


class Service:
    """A folder of exports, in which a call's units may be split over two nights."""

    def __init__(self, folder, seed=0, *, ids="running", time_format="%Y-%m-%d %H:%M"):
        self.folder, self.exports, self.store = folder, folder / "calls", Store(folder / "store")
        self.cache = folder / "store" / "cache" / "calls"
        self.exports.mkdir()
        self.rng, self.ids, self.time_format = np.random.default_rng(seed), ids, time_format
        self.settings = {"keep": {"type": ["Medical"]}, "removed_files": "drop"}
        self.roads = None
        self.rows = []
        self.nights = 0

    def add_night(self):
        rng, night = self.rng, self.nights
        minutes = [*sorted(rng.choice(1400, 5, replace=False)), 1436 if night % 3 == 0 else 1410]
        for number, minute in enumerate(minutes):
            call = {"running": f"{night}-{number}", "restarting": f"{night % 9}-{number}", "none": ""}[
                self.ids
            ]
            at, lon = START + pd.Timedelta(days=night, minutes=minute), round(rng.uniform(-87, -86), 4)
            for turn, unit in enumerate(rng.choice(5, rng.integers(1, 4), replace=False)):
                sent = at + pd.Timedelta(minutes=1 + 5 * turn)
                kind = "Fire" if rng.random() < 0.2 else "Medical"
                self.rows.append((call, f"M{unit}", at, sent, lon, 36.1, kind, "SECRET"))
        self.nights += 1
        self.write(f"day{night}", self.sent_in(night, night + 1))

    def sent_in(self, first, last):
        rows = pd.DataFrame(
            self.rows, columns=["id", "unit", "time", "dispatched", "lon", "lat", "type", "name"]
        )
        return rows[(rows["dispatched"] - START).dt.days.between(first, last - 1)].copy()

    def write(self, name, rows):
        rows.to_csv(self.exports / f"{name}.csv", index=False, date_format=self.time_format)

    def correct(self):
        night = self.rng.integers(self.nights)
        rows = self.sent_in(night, night + self.rng.integers(1, 3))
        fate = self.rng.integers(16, size=len(rows))
        rows.loc[fate == 0, "unit"] = "M9"
        rows.loc[fate == 1, "type"] = "Fire"
        rows.loc[fate == 2, "lon"] = np.nan
        rows.loc[fate == 3, "time"] -= pd.Timedelta(days=2)
        self.write(f"day{night}{self.rng.choice(['', '_fixed', '_again'])}", rows[fate != 4])

    def remove(self):
        self.rng.choice(sorted(self.exports.iterdir())).unlink()

    def damage_cache(self):
        for path in self.rng.choice(sorted(self.cache.iterdir()), 8):
            content = bytearray(path.read_bytes())
            if content:
                content[self.rng.integers(len(content))] ^= 1
            path.write_bytes(content[: len(content) // self.rng.integers(1, 3)])

    def delete_cache(self):
        shutil.rmtree(self.cache)

    def change_setting(self):
        self.settings["keep"] = {} if self.settings["keep"] else {"type": ["Medical"]}

    def change_roads(self):
        self.roads = self.folder / "roads.geojson"
        line = LineString([(-87, 36.1), (self.rng.uniform(-86.6, -86.2), 36.1)])
        gpd.GeoDataFrame(geometry=[line], crs=4326).to_file(self.roads)

    @property
    def config(self):
        return Config(
            timezone="UTC",
            store=self.store.folder,
            calls={"path": self.exports, **self.settings},
            roads=self.roads and {"path": self.roads},
        )

    def run(self):
        with open_session(self.config, Reporter()) as session:
            session.bring_up_to_date(calls_stage)

    def run_and_compare(self):
        """With a reading that has no cache and no store, and in the same order."""
        self.run()
        roads = self.store.read(ROADS) if self.roads else None
        expected = read_calls(self.config.calls, timezone="UTC", roads=roads)
        tables = (CALLS, UNIT_RESPONSES, INGEST_COUNTS, REJECTED_ROWS)
        for table, frame in zip(tables, (*expected.table, expected.counts, expected.rejected), strict=True):
            where = "source = 'calls'" if "source" in frame else ""
            assert (
                self.store.read(table, list(frame), where=where).to_csv()
                == frame.reset_index(drop=True).to_csv()
            )
        assert {path.stem for path in self.cache.iterdir()} == set(self.store.read(CALL_FILES)["version"])


def service_of(nights, *arguments, **options):
    service = Service(*arguments, **options)
    for _ in range(nights):
        service.add_night()
    return service


@pytest.fixture
def work(monkeypatch):
    """How often each file was opened, and how often all calls were worked out."""
    done, read_batches, update_all = Counter(), source.read_batches, call_files._update_all
    monkeypatch.setattr(
        source,
        "read_batches",
        lambda path, *rest, **named: done.update([path.name]) or read_batches(path, *rest, **named),
    )
    monkeypatch.setattr(call_files, "_update_all", lambda *given: done.update(["all"]) or update_all(*given))
    return done


@pytest.mark.parametrize(("seed", "ids"), [(0, "running"), (1, "restarting"), (2, "none")])
def test_any_history_gives_the_tables_of_one_reading(tmp_path, monkeypatch, work, seed, ids):
    service = service_of(8, tmp_path, seed, ids=ids)
    service.run()

    def be_killed():
        service.correct()
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Store, "write", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
            service.run()

    rare = [service.delete_cache, service.change_setting, service.change_roads]
    events = [service.correct] * 2 + [
        service.remove,
        service.damage_cache,
        be_killed,
        rare[seed],
    ]
    for event in service.rng.permutation(events):
        event()
        service.rng.choice([service.add_night, service.correct])()
        service.run_and_compare()
    assert work["all"] < len(events)


def test_a_new_night_opens_no_other_file_and_the_cache_holds_no_unused_column(tmp_path, work):
    service = service_of(14, tmp_path, time_format="%d/%m/%Y %H:%M")
    service.settings["columns"] = {"unit_id": "crew"}
    for night in range(1, 14):
        service.write(f"day{night}", service.sent_in(night, night + 1).rename(columns={"unit": "crew"}))
    service.run()
    work.clear()
    service.add_night()
    service.run()
    assert work.keys() == {"day14.csv"}
    service.run_and_compare()
    for path in service.cache.iterdir():
        assert b"SECRET" not in path.read_bytes()
        assert path.suffix == ".json" or b"name" not in path.read_bytes()


def test_what_a_file_owes_to_others_is_decided_again_when_they_change(tmp_path):
    service = Service(tmp_path)
    service.settings["columns"] = {"unit_id": "crew"}
    (service.exports / "a.csv").write_text("id,time,lon,lat,type\n1,04/07/2024 10:00,-86,36,Medical\n")
    for day, month in (("25/07", 7), ("04/25", 4)):
        text = f"id,crew,time,lon,lat,type\n2,M1,{day}/2024 10:00,-86,36,Medical\n"
        (service.exports / "b.csv").write_text(text)
        service.run_and_compare()
        assert service.store.read(CALLS)["received_at"].dt.month.tolist() == [month, month]
    (service.exports / "b.csv").write_text(text.replace("crew", "other"))
    with pytest.raises(InputError, match="crew"):
        service.run()


def test_all_calls_are_told_apart_again_once_most_ids_recur(tmp_path):
    service = Service(tmp_path)

    def write(name, *rows):
        lines = [f"{call},2024-03-{day:02} 10:00,{lon},36,Medical" for call, day, lon in rows]
        (service.exports / f"{name}.csv").write_text("\n".join(["id,time,lon,lat,type", *lines, ""]))

    write("a", ("x", 1, -86))
    write("b", ("x", 2, -86))
    service.run_and_compare()
    assert service.store.read(CALLS)["call_id"].tolist() == ["x"]
    write("c", *((call, day, day - 89) for call, day in itertools.product("yz", (3, 4))))
    service.run_and_compare()
    assert service.store.read(CALLS)["call_id"].tolist()[:2] == ["x", "x#2"]


@pytest.mark.parametrize("is_gone_from_file", [True, False])
def test_calls_deleted_from_the_working_database(tmp_path, is_gone_from_file):
    service = service_of(6, tmp_path)
    service.run()
    call = service.store.read(CALLS)["call_id"][1]
    with duckdb.connect(service.store.working_file) as connection:
        for table in (CALLS, UNIT_RESPONSES):
            connection.execute(f"DELETE FROM {table.name} WHERE call_id = ?", [call])
        connection.execute("UPDATE table_versions SET fingerprint = ''")
    if is_gone_from_file:
        service.write("day0", service.sent_in(0, 1).query("id != @call"))
    service.delete_cache()
    service.run_and_compare()


def test_a_run_warns_when_a_later_file_withdraws_most_calls(tmp_path, ems):
    service = service_of(4, tmp_path)
    service.write("day0", service.sent_in(0, 4))
    for night in range(1, 4):
        (service.exports / f"day{night}.csv").unlink()
    service.write("day1", service.sent_in(1, 5).assign(type="EMS"))
    (tmp_path / "ems.toml").write_text(
        'timezone = "UTC"\n[calls]\npath = "calls"\nkeep = { type = "Medical" }\n'
    )
    assert "rows of day0.csv no longer count" in ems("run", "-c", tmp_path, "--select=calls").out
    assert service.store.read(CALLS)["call_id"].str.startswith("0-").all()
