"""Habits of other services' exports, each checked against the times that were written."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ems_features.ingest.parsing.times import parse_times
from ems_features.ingest.sources.calls import read_calls
from pipelines.config.file import ConfigFile


@pytest.fixture
def calls(make_calls):
    made = make_calls(60, days=8, start="2024-04-08")
    return made.assign(at=made["at"].dt.floor("min"))


def read(folder):
    config = ConfigFile.locate(folder).load()
    return read_calls(config.calls, timezone=config.timezone).table


def clock(times):
    return times.dt.tz_convert("America/Denver").dt.tz_localize(None).tolist()


def parse(cells, zone="UTC"):
    return parse_times(pa.array(cells), timezone=zone, is_day_first=lambda: True).earlier


@pytest.mark.parametrize("year", [2018, 2024])
@pytest.mark.parametrize("form", ["%y%m%d%H%M", "%y%m%d%H%M%S", "%Y%m%d%H", "%d%m%y%H%M", "%Y%m%d%H%M"])
def test_runs_of_digits_that_spell_times(form, year):
    times = pd.date_range(f"{year}-04-10", periods=40, freq="7h")
    for cells in (list(times.strftime(form)), list(times.strftime(form).astype(int))):
        assert (parse(cells) == times).all()


def test_seconds_since_1970_are_not_taken_for_spelled_times():
    rng = np.random.default_rng(0)
    traces = [1_704_080_000 + np.arange(0, 2400, 100), 1_704_081_200 + np.arange(60)]
    traces += [rng.integers(1.2e9, 1.9e9) + step * np.arange(30) for step in (1, 60, 3600, 86400) * 10]
    for seconds in traces:
        assert (parse(seconds) == seconds.astype("datetime64[s]")).all()


@pytest.mark.parametrize("cell", ["08.04.2024 12:58 Uhr", "20240408125800MD", "/Date(1712602680000-0600)/"])
def test_vendors_labels(cell):
    assert parse([cell], "America/Denver") == np.datetime64("2024-04-08T18:58")


def test_a_mistyped_year_does_not_turn_two_digit_dates_round():
    assert parse(["24-04-08 10:00", "24-04-09 10:00"] * 15 + ["91-04-09 10:00"])[0].item().year == 2024
    assert parse(["24-04-21 10:00"] * 30 + ["24-04-12 10:00", "24-04-20 10:00"])[0].item().year == 2021


def test_daily_files_with_the_year_first(ems, calls, tmp_path):
    (tmp_path / "days").mkdir()
    for day, rows in calls.groupby(calls["at"].dt.day):
        rows = rows.rename(columns={"at": "time"})
        rows.to_csv(tmp_path / "days" / f"{day}.csv", index=False, date_format="%y-%m-%d %H:%M")
    assert ems("init", tmp_path, "--calls", tmp_path / "days", "--timezone=America/Denver").code == 0
    assert clock(read(tmp_path).calls["received_at"]) == calls["at"].tolist()


@pytest.mark.parametrize(
    "parts",
    [
        {"Año": "%Y", "Mes": "%m", "Día": "%d", "Hora": "%H", "Minuto": "%M"},
        {"CallYear": "%Y", "CallMonth": "%B", "CallDay": "%d", "CallTime": "%H:%M"},
        {"Date": "%F", "Hour": "%H", "Minute": "%M"},
        {"Year": "%Y", "Month": "%m", "Day": "%d", "Hour": "%H", "Received": "%F %T"},
    ],
)
def test_a_time_in_parts(init, calls, tmp_path, parts):
    init({name: calls["at"].dt.strftime(form) for name, form in parts.items()} | dict(calls[["lon", "lat"]]))
    assert clock(read(tmp_path).calls["received_at"]) == calls["at"].tolist()


def test_a_chinese_export_gets_its_encoding_and_a_word_on_its_datum(ems, calls, tmp_path):
    rows = {"呼救时间": calls["at"], "到达现场时间": calls["at"] + pd.Timedelta(minutes=7)}
    rows |= {"经度": calls["lon"] + 221.4, "纬度": calls["lat"]}
    pd.DataFrame(rows).to_csv(tmp_path / "calls.csv", index=False, encoding="gb18030")
    ems("init", tmp_path, "--calls", tmp_path / "calls.csv")
    assert '# crs = "GCJ-02"' in (tmp_path / "ems.toml").read_text()
    assert set(read(tmp_path).calls["recorded_response_s"]) == {420}


def test_radio_statuses_name_times(init, calls):
    later = {f"Status {code}": calls["at"] + pd.Timedelta(minutes=n + 1) for n, code in enumerate("34781")}
    config, _, _ = init({"Notrufeingang": calls["at"], **later, **calls[["lon", "lat"]]})
    roles = ("en_route_at", "on_scene_at", "left_scene_at", "at_hospital_at", "available_at")
    assert [config["calls"]["columns"][role] for role in roles] == list(later)


@pytest.mark.parametrize("none", ["Not Recorded", "7701003"])
def test_calls_with_no_recorded_id_stay_apart(tmp_path, none):
    rows = "".join(f"{none},2024-04-08 10:0{n},-104.9{n},39.7\n" for n in range(3))
    (tmp_path / "calls.csv").write_text(f"id,time,lon,lat\n{rows}")
    (tmp_path / "ems.toml").write_text('timezone = "UTC"\ncalls.path = "calls.csv"')
    assert len(read(tmp_path).calls) == 3


@pytest.mark.parametrize("year", [1991, 2091])
def test_a_mistyped_year_is_named_and_sizes_nothing(init, check, make_calls, year):
    calls = make_calls(150, days=30).rename(columns={"at": "time"})
    calls.loc[70, "time"] = calls["time"][70].replace(year=year)
    config, text, _ = init(calls)
    assert "last_day" not in config["evaluation"]
    assert "5.0 calls a day" in text
    assert "stray_dates" in {warning["code"] for warning in check()["warnings"]}


def test_an_alarm_after_a_plain_time_is_the_dispatch(init, calls):
    at = calls["at"]
    times = {"Datum": at.dt.date, "Uhrzeit": at.dt.time, "Alarm": at + pd.Timedelta(minutes=2)}
    columns = init(times | dict(calls[["lon", "lat"]]))[0]["calls"]["columns"]
    assert (columns["received_at"], columns["dispatched_at"]) == (["Datum", "Uhrzeit"], "Alarm")


def test_a_receivers_hemispheres_and_gmt(init, check, calls):
    fixes = {"UNID": "M1", "GPS Time (GMT)": calls["at"], "Lat": calls["lat"], "N/S": "N"}
    config, _, _ = init(fixes | {"Lon": -calls["lon"], "E/W": "W"}, source="gps", timezone=None)
    assert (config["timezone"], config["gps"]["timezone"]) == ("America/Denver", "UTC")
    assert check()["inputs"]["gps"]["area"]["west"] == pytest.approx(calls["lon"].min(), abs=1e-3)
