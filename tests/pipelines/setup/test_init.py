import tomllib
from datetime import date

import numpy as np
import pandas as pd
import pyproj
import pytest

from ems_features.recognise.priorities import priority_order
from pipelines.setup.sizing import guess_split

LATER = {
    "dispatched_at": 1,
    "en_route_at": 2,
    "on_scene_at": 8,
    "left_scene_at": 25,
    "at_hospital_at": 40,
    "available_at": 60,
}
ROLES = ("id", "unit_id", "priority", "received_at", *LATER, "lon", "lat")
STYLES = {
    "camel": "IncidentNum,UnitName,FinalPriority,CallRcvdDtTm,AssignedDtTm,EnrouteDtTm,ArrivedDtTm,"
    "DepartSceneDtTm,ArrivedHospDtTm,InServiceDtTm,SceneLong,SceneLat",
    "glued": "EVENTNO,CALLSIGN,PRTY,CREATETS,DISPTS,ENRTTS,ONSCENETS,TRANSPORTTS,ATHOSPITALTS,CLEARTS,"
    "GEOLON,GEOLAT",
    "prefixed": "Master_Incident_Number,Vehicle_ID,Priority_Number,Time_PhonePickUp,Time_Assigned,"
    "Time_Enroute,Time_ArrivedAtScene,Time_Depart_Scene,Time_Arrive_Destination,Time_Call_Cleared,X,Y",
    "german": "Einsatznummer,Funkrufname,Priorität,Notrufeingang,Alarmierungszeit,Ausgerückt,"
    "Ankunft Einsatzort,Abfahrt Einsatzort,Ankunft Klinik,Einsatzbereit,Längengrad,Breitengrad",
    "spanish": "Nº incidente,Unidad,Prioridad,Fecha y hora de llamada,Hora despacho,Hora salida,"
    "Hora llegada,Hora traslado,Llegada hospital,Hora disponible,Longitud,Latitud",
    "nemsis 3": "eResponse.03,eResponse.14,eDispatch.05,eTimes.01,eTimes.03,eTimes.05,eTimes.06,eTimes.09,"
    "eTimes.11,eTimes.13,Scene GPS Longitude (eScene.11),Scene GPS Latitude (eScene.11)",
    "nemsis 2": "E02_02,E02_12,Acuity,E05_02,E05_04,E05_05,E05_06,E05_09,E05_10,"
    "E05_11,E08_10_Long,E08_10_Lat",
    "nemsis names": "Incident Number,EMS Unit Call Sign,Dispatch Priority (Patient Acuity),"
    "PSAP Call Date/Time,"
    "Unit Notified by Dispatch Date/Time,Unit En Route Date/Time,Unit Arrived on Scene Date/Time,"
    "Unit Left Scene Date/Time,Patient Arrived at Destination Date/Time,Unit Back in Service Date/Time,"
    "Scene Longitude,Scene Latitude",
}


def after(calls, minutes):
    return calls["at"] + pd.Timedelta(minutes=minutes)


def plain(calls):
    return {"call_time": calls["at"], "lon": calls["lon"], "lat": calls["lat"]}


@pytest.mark.slow
@pytest.mark.parametrize("style", STYLES)
def test_each_style_of_names_is_recognised_among_decoys(style, make_calls, init):
    calls, rows = make_calls(60), np.arange(60)
    cells = [240000 + rows, [f"M{row % 7}" for row in rows], rows % 3 + 1, calls["at"]]
    cells += [*(after(calls, minutes) for minutes in LATER.values()), calls["lon"], calls["lat"]]
    decoys = {
        "id": rows + 1,
        "Call Type Code": rows % 4,
        "Unit Type": "ALS",
        "Call Date": calls["at"].dt.normalize(),
        "Last Updated": after(calls, 3),
        "Destination Longitude": calls["lon"] + 0.01,
        "Destination Latitude": calls["lat"] + 0.01,
    }
    names = STYLES[style].split(",")
    config, _, _ = init(decoys | dict(reversed(list(zip(names, cells, strict=True)))))
    assert config["calls"]["columns"] == dict(zip(ROLES, names, strict=True))
    assert config["calls"].keys() == {"path", "columns"}


def test_a_nemsis_export_with_few_psap_times(make_calls, init):
    calls = make_calls(60)
    config, _, _ = init(
        {
            "eTimes_01": calls["at"].where(calls.index % 2 == 0),
            "eTimes_02": after(calls, 1),
            "eTimes_07": after(calls, 9),
            "eDisposition_09": "39.7001,-104.9001",
            "eScene_11": calls["lat"].astype(str) + "," + calls["lon"].astype(str),
            "eDispatch_05": np.resize([2305005, 2305001, 2305003], 60),
        }
    )
    columns = {"priority": "eDispatch_05", "received_at": "eTimes_02", "point": "eScene_11"}
    assert config["calls"]["columns"] == columns
    assert config["calls"]["priorities"] == ["2305001", "2305003", "2305005"]


def test_a_date_is_joined_to_its_time_of_day(make_calls, init, check):
    calls = make_calls()
    config, _, _ = init(
        {
            "Datum": calls["at"].dt.strftime("%d.%m.%Y"),
            "Uhrzeit Notruf": calls["at"].dt.strftime("%H:%M:%S"),
            "Ankunft": after(calls, 8).dt.strftime("%H:%M:%S"),
            "lon": calls["lon"],
            "lat": calls["lat"],
        }
    )
    assert config["calls"]["columns"]["received_at"] == ["Datum", "Uhrzeit Notruf"]
    assert config["calls"]["columns"]["on_scene_at"] == "Ankunft"
    assert check()["inputs"]["calls"]["last"].startswith(calls["at"].max().isoformat())


@pytest.mark.parametrize("local", [[], ["call_time_local"]])
def test_a_time_named_as_utc_is_read_so(local, make_calls, init, check):
    calls = make_calls()
    places = {"Longitude (X)": calls["lon"], "Latitude (Y)": calls["lat"]}
    init({"call_time_utc": after(calls, 6 * 60), **dict.fromkeys(local, calls["at"]), **places})
    assert check()["inputs"]["calls"]["first"].startswith(calls["at"].min().isoformat())


@pytest.mark.parametrize("form", ["{lat}N {west}W", "{lat}; {lon}"])
def test_other_ways_of_writing_a_point(form, make_calls, init):
    calls = make_calls(30)
    cells = [
        form.format(lat=lat, lon=lon, west=-lon) for lon, lat in zip(calls["lon"], calls["lat"], strict=True)
    ]
    cells = [cell.replace(".", ",") if ";" in cell else cell for cell in cells]
    config, _, _ = init({"time": calls["at"], "Position": cells}, timezone=None)
    assert (config["calls"]["columns"]["point"], config["timezone"]) == ("Position", "America/Denver")


def test_unknown_names_are_read_by_their_values(make_calls, init):
    calls = make_calls()
    columns = {"qq": after(calls, 7), "zz": calls["at"], "aa": calls["lat"], "bb": calls["lon"]}
    config, text, _ = init(columns | {"ww": "Ambulance"}, timezone=None)
    assert config["calls"]["columns"] == {"received_at": "zz", "lon": "bb", "lat": "aa"}
    assert config["timezone"] == "America/Denver"
    assert '# on_scene_at = "qq"' in text
    assert '"America/Denver" # guess' in text


@pytest.mark.parametrize("name", ["id", "call_id"])
def test_a_code_with_few_values_is_no_id(name, make_calls, init, check):
    config, _, _ = init(plain(make_calls()) | {name: np.arange(200) % 5})
    assert config["calls"]["columns"]["id"] == ""
    assert check()["inputs"]["calls"]["rows_kept"] == 200


def test_a_row_number_is_no_id(make_calls, init):
    assert init(plain(make_calls()) | {"ID": np.arange(200)})[0]["calls"]["columns"]["id"] == ""


@pytest.mark.parametrize(
    ("names", "reason"),
    [
        (("call_time", "station_lon", "station_lat"), "no coordinates"),
        (("call_time", "dest_x", "dest_y"), "no coordinates"),
        (("call_date", "lon", "lat"), "time of the call"),
        (("date", "lon", "lat"), "time of the call"),
    ],
)
def test_refusals_leave_no_config(names, reason, make_calls, init, tmp_path):
    calls = make_calls()
    at = calls["at"] if names[0] == "call_time" else calls["at"].dt.strftime("%Y-%m-%d 00:00:00")
    done = init(dict(zip(names, (at, calls["lon"], calls["lat"]), strict=True)))[2]
    assert done.code == 2
    assert reason in done.err
    assert not (tmp_path / "ems.toml").exists()


def test_the_fullest_pair_is_taken_and_its_system_left_open(make_calls, init, check):
    calls = make_calls()
    x, y = pyproj.Transformer.from_crs(4326, 26913, always_xy=True).transform(calls["lon"], calls["lat"])
    config, text, done = init(plain(calls) | {"lon": calls["lon"][:1], "X_COORD": x, "Y_COORD": y})
    assert config["calls"]["columns"]["lon"] == "X_COORD"
    assert "crs" not in config["calls"]
    assert "# crs = " in text
    assert "To settle" in done.out
    assert check("calls.crs=EPSG:26913")["inputs"]["calls"]["area"]["west"] == round(calls["lon"].min(), 4)


@pytest.mark.parametrize(
    ("form", "days", "expected"), [("%d/%m", 5, True), ("%m/%d", 5, False), ("%d/%m", 1, None)]
)
def test_dates_that_fit_either_order(form, days, expected, make_calls, init):
    calls = make_calls(days=days, start="2024-04-02")
    config, text, _ = init(plain(calls) | {"call_time": calls["at"].dt.strftime(f"{form}/%Y %H:%M")})
    assert config["calls"].get("day_first") is expected
    assert ("# day_first = true # TO SETTLE" in text) == (expected is None)


def test_odd_names_and_settings_are_written_as_given(make_calls, init, check):
    odd, kind = 'call "time"\\ # \x7f', "it's a\n[type]"
    calls = make_calls().rename(columns={"at": odd}).assign(**{kind: np.resize(["Medical", 'F"\nx=1'], 200)})
    config, text, _ = init(calls, "--set", "fleet.ambulances=[4]", "--set", "rules.scene_s.mean=600.5")
    assert config["calls"]["columns"]["received_at"] == odd
    assert (config["fleet"], config["rules"]) == ({"ambulances": [4]}, {"scene_s": {"mean": 600.5}})
    assert "keep" not in config["calls"]
    assert tomllib.loads(text.replace("# keep", "keep"))["calls"]["keep"] == {kind: ["Medical"]}
    assert check()["inputs"]["calls"]["rows_kept"] == 200


def test_a_config_is_never_overwritten(ems, tmp_path):
    (tmp_path / "ems.toml").write_text("mine")
    assert ems("init", tmp_path, "--calls", "calls.csv").code == 2
    assert (tmp_path / "ems.toml").read_text() == "mine"


def test_a_column_that_some_files_lack_is_not_demanded(make_calls, ems, check, tmp_path):
    calls = make_calls().rename(columns={"at": "RcvdTime"})
    (tmp_path / "calls").mkdir()
    calls[:100].to_csv(tmp_path / "calls/1.csv", index=False)
    calls[100:].rename(columns={"lon": "Longitude", "lat": "Latitude"}).assign(Prio=1).to_csv(
        tmp_path / "calls/2.csv"
    )
    assert ems("init", tmp_path, "--calls", tmp_path / "calls").code == 0
    assert check()["inputs"]["calls"]["rows_kept"] == 200


def test_traces(make_calls, init, check):
    fixes = make_calls()
    columns = {"ServerTime": after(fixes, 1), "GpsTs": fixes["at"], "VehNo": np.arange(200) % 3, "Speed": 30}
    config, text, _ = init(columns | {"PosLng": fixes["lon"], "PosLat": fixes["lat"]}, source="gps")
    assert config["gps"]["columns"] == {
        "vehicle_id": "VehNo",
        "time": "GpsTs",
        "lon": "PosLng",
        "lat": "PosLat",
    }
    assert '# speed_kmh = "Speed"' in text
    assert check()["inputs"]["gps"]["rows_kept"] == 200


def test_a_place_is_downloaded_into_the_folder(ems, tmp_path, monkeypatch):
    def download(name, folder):
        (folder / "town.osm").write_text("<osm/>")
        return folder / "town.osm"

    monkeypatch.setattr("ems_features.ingest.download.download_place", download)
    assert ems("init", tmp_path / "new", "--place", "Town", "--timezone", "UTC").code == 0
    assert tomllib.loads((tmp_path / "new/ems.toml").read_text())["roads"] == {"path": "town.osm"}


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        (["Low", "High", "Medium"], ["High", "Medium", "Low"]),
        (["Alpha", "Echo", "Charlie"], ["Echo", "Charlie", "Alpha"]),
        (["2 - Non-Urgent", "1 - Urgent"], ["1 - Urgent", "2 - Non-Urgent"]),
        (["1", "2", "3"], None),
        (["A", "B", "C"], None),
        (["Critical", "Not critical"], None),
    ],
)
def test_priorities_are_ordered_only_by_plain_words(codes, expected):
    guess = priority_order(codes)["priorities"]
    assert (guess.value if guess.applies else None) == expected


@pytest.mark.parametrize(
    ("days", "strays", "expected"),
    [
        (60, [], {"train_days": 28, "test_days": 7}),
        (4, [], {"train_days": 3, "test_days": 1}),
        (2, [], {"train_days": 1, "test_days": 1}),
        (1, [], {}),
        (
            40,
            ["2024-04-25 23:58", "2031-01-01 23:59"],
            {"train_days": 28, "test_days": 7, "last_day": date(2024, 4, 22)},
        ),
    ],
)
def test_the_split_fits_the_days(days, strays, expected, make_calls):
    times = pd.concat([make_calls(100 * days, days)["at"], pd.Series(strays, dtype="datetime64[us]")])
    guesses = guess_split(times.dt.tz_localize("UTC").reset_index(drop=True), "UTC")
    assert {key: guess.value for key, guess in guesses.items() if guess.applies} == expected


def test_the_fleet_follows_the_workload_and_fits_the_stations(make_calls, init, tmp_path):
    # 240 calls a day of an hour each keep 10 busy on average, and about 14 at the peak.
    calls = make_calls(2400)
    columns = plain(calls) | {"cleared": after(calls, 60)}
    small, large = init(columns)[0]["fleet"]["ambulances"]
    assert 20 <= small <= 26 < large
    (tmp_path / "ems.toml").unlink()
    calls[["lon", "lat"]][:9].to_csv(tmp_path / "stations.csv")
    config = init(columns, "--stations", tmp_path / "stations.csv", "--set", "fleet.capacity=2")[0]
    assert config["fleet"]["ambulances"] == [18]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sf_portal_export.csv", 61),
        ("sf_api_export.csv", 295),
        ("seattle_fire_911.csv", 293),
        ("seattle_fire_911.geojson", 300),
        ("london_lfb_bng.csv", 300),
        ("virginia_beach_ems_ungeocoded.csv", "in every row, the place is (0, 0)"),
        ("nyc_ems_dispatch.tsv", "no coordinates"),
    ],
)
def test_real_exports(name, expected, real_data, ems, check, tmp_path):
    options = ["--set", "calls.crs=EPSG:27700"] if name.startswith("london") else []
    done = ems("init", tmp_path, "--calls", real_data / "exports" / name, *options)
    if isinstance(expected, str):
        assert done.code == 2
        assert expected in done.err
    else:
        found = check()
        assert found["inputs"]["calls"]["rows_kept"] == expected
        # Some of these are a few rows drawn from many years.
        of_samples = {"missing_days", "thin_days", "stray_dates"}
        assert {warning["code"] for warning in found["warnings"]} <= of_samples


def test_the_hospital_and_the_units_place_are_recognised_but_not_addresses(make_calls, init, tmp_path):
    calls = make_calls()
    columns = {
        "Received": calls["at"],
        "Longitude": calls["lon"],
        "Latitude": calls["lat"],
        "Vehicle Lon at Dispatch": calls["lon"] + 0.01,
        "Vehicle Lat at Dispatch": calls["lat"] + 0.01,
        "Destination": [f"{number} Elm Street" for number in calls.index],
    }
    mapped = init(columns)[0]["calls"]["columns"]
    assert (mapped["lon"], mapped["unit_lon"]) == ("Longitude", "Vehicle Lon at Dispatch")
    assert mapped["unit_lat"] == "Vehicle Lat at Dispatch"
    assert "destination" not in mapped
    (tmp_path / "ems.toml").unlink()
    columns["Transported To Hospital"] = ["General", "St Mary", None, "General"] * 50
    assert init(columns)[0]["calls"]["columns"]["destination"] == "Transported To Hospital"
