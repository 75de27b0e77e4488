"""Later files that correct earlier ones, and those that only look as if they did."""

import pandas as pd
import pytest

from ems_features.errors import InputError
from ems_features.ingest.settings import CallSettings
from ems_features.ingest.sources.calls import read_calls
from ems_features.ingest.sources.corrections import is_named_as_correction

MIDNIGHT = 1440


def row(call, unit, at, *, sent=1, arrived=8, kind="Medical", lon=None):
    """`at` is in minutes from the first midnight, and the other times in minutes from that."""
    received = pd.Timestamp("2024-03-01") + pd.Timedelta(minutes=at)
    times = {"dispatched_at": sent, "on_scene_at": arrived, "available_at": arrived + 30}
    return {
        "id": call,
        "unit": unit,
        "received_at": received,
        **{name: received + pd.Timedelta(minutes=wait) for name, wait in times.items()},
        "lon": -86 - at % 47 / 50 if lon is None else lon,
        "lat": 36.1,
        "type": kind,
    }


def hourly(first, last, unit="M1", **changes):
    return [row(f"h{hour}", unit, 60 * hour, **changes) for hour in range(first, last)]


@pytest.fixture
def read(tmp_path):
    def read(*, without=(), **files):
        for name, rows in files.items():
            pd.DataFrame(rows).drop(columns=list(without)).to_csv(tmp_path / f"{name}.csv", index=False)
        result = read_calls(CallSettings(path=tmp_path, keep={"type": ["Medical"]}), timezone="UTC")
        counts = result.counts.set_index("file")
        assert counts["rows_read"].sum() == sum(map(len, files.values()))
        assert counts.loc[:, "rows_kept":"rows_rejected"].sum(axis=1).equals(counts["rows_read"])
        assert counts["rows_merged"].min() >= 0
        return result

    return read


def units(result, call):
    responses = result.table.unit_responses
    return responses.loc[responses["call_id"] == call, "unit_id"].tolist()


def responses_s(result):
    return result.table.calls.set_index("call_id")["recorded_response_s"].to_dict()


@pytest.mark.parametrize("name", ["day1_fixed", "day1_v2", "recent_corrections"])
def test_a_corrected_export_replaces_the_calls_that_it_mentions(read, name):
    first = [row("C1", "A99", 600, arrived=3), row("C2", "A01", 720)]
    result = read(
        day1=first, **{name: [row("C1", "A05", 600, arrived=13), row("C2", "A01", 720, kind="Fire")]}
    )
    assert (responses_s(result), units(result, "C1")) == ({"C1": 780}, ["A05"])
    earlier = result.counts.iloc[0]
    assert earlier["rows_read":"rows_filtered"].tolist() == [2, 0, 1, 1]
    assert earlier["notes"].count(f"{name}.csv corrects the call") == 2


def test_a_name_is_enough_and_calls_that_go_unmentioned_stay(read):
    result = read(day1=hourly(0, 24), day1_corrected=[row("h5", "M2", 300, sent=3, arrived=12)])
    assert (len(result.table.calls), units(result, "h5")) == (24, ["M2"])


@pytest.mark.parametrize(
    ("name", "of", "expected"),
    [
        ("Day1 (Revised).xlsx", "day1.csv", True),
        ("day1_fixed_2.csv", "day1_fixed.csv", True),
        ("day1_amended_2024-03-09.csv", "day1.csv.gz", True),
        ("revised/mon.csv", "mon.csv (version 1)", True),
        ("corrections_2024-03-09.csv", "calls_2024-03-01.csv", True),
        ("day2_fixed.csv", "day1.csv", False),
        ("medics_fixed.csv", "engines.csv", False),
        ("fixed_wing.csv", "ambulances.csv", False),
        ("day1_prefixed.csv", "day1.csv", False),
        ("calls_revised_2024-03-02.csv", "calls_revised_2024-03-01.csv", False),
    ],
)
def test_which_names_say_so(name, of, expected):
    assert is_named_as_correction(name, of=of) == expected


def test_a_correction_that_sorts_first_is_named(read):
    result = read(corrected_day1=[row("h5", "M2", 300)], day1=hourly(0, 24))
    assert "sorts before day1.csv" in result.counts["notes"][0]


def test_a_day_exported_again_corrects_its_part_of_a_longer_file(read):
    again = [*hourly(24, 30), row("h30", "M2", 1800), *hourly(31, 48)]
    result = read(march=hourly(0, 120), march_2=again)
    assert (len(result.table.unit_responses), units(result, "h30")) == (120, ["M2"])


def test_a_unit_filtered_later_goes_and_one_kept_again_returns(read):
    files = {"a": [*hourly(0, 24), row("h5", "M2", 300)], "b": [row("h5", "M1", 300, arrived=9, kind="Fire")]}
    assert units(read(**files), "h5") == ["M2"]
    assert units(read(**files, c=[row("h5", "M1", 300)]), "h5") == ["M1", "M2"]


def test_a_filtered_row_needs_no_place_to_withdraw_its_call(read):
    result = read(a=hourly(0, 24), b=[row("h5", "M1", 300, kind="Fire", lon="")])
    assert (len(result.table.calls), len(result.rejected)) == (23, 0)


def test_a_row_that_the_correction_has_spoilt_keeps_its_earlier_version(read):
    first = [row("C1", "M1", 600), row("C1", "M2", 600)]
    result = read(day1=first, day1_fixed=[first[0], row("C1", "M2", 600, lon="?")])
    assert (units(result, "C1"), len(result.rejected)) == (["M1", "M2"], 1)


def test_corrections_that_leave_no_call_are_refused(read):
    with pytest.raises(InputError, match="leaves"):
        read(day1=hourly(0, 2), day1_fixed=hourly(0, 2, kind="Fire"))


def test_calls_without_ids_are_corrected_by_time_and_place(read):
    again = [*hourly(0, 5), *hourly(5, 6, kind="Fire"), *hourly(6, 9)]
    assert len(read(a=hourly(0, 9), b=again, without=["id"]).table.calls) == 8


LATE = [row("late", "M1", MIDNIGHT - 3, arrived=2), row("late", "M2", MIDNIGHT - 3, sent=6, arrived=15)]


@pytest.mark.parametrize("second", ["day2", "day2_fixed"])
@pytest.mark.parametrize("repeated", [0, 1])
def test_a_call_split_at_midnight_keeps_both_units(read, second, repeated):
    result = read(day1=hourly(0, 24) + LATE[: 1 + repeated], **{second: LATE[1:] + hourly(24, 48)})
    assert units(result, "late") == ["M1", "M2"]


@pytest.mark.parametrize("second", ["medics", "medics_fixed"])
def test_a_file_for_each_kind_of_unit_keeps_all(read, second):
    files = {
        "engines": hourly(0, 24, "E1"),
        second: hourly(0, 24),
        "trucks": hourly(0, 24, "T1", kind="Fire"),
    }
    assert len(read(**files).table.unit_responses) == 48


def test_a_file_of_some_units_leaves_the_others(read):
    result = read(all=hourly(0, 24) + hourly(0, 24, "E1")[::3], medics=hourly(0, 24))
    assert len(result.table.unit_responses) == 32


def test_windows_cut_by_dispatch_time_keep_the_units_sent_outside_them(read):
    early = [*hourly(0, 24), *LATE, *hourly(24, 96), row("wrong", "M3", 3000)]
    later = [LATE[1], *hourly(24, 120), row("wrong", "M1", 3000)]
    result = read(days_1_to_4=early, days_2_to_5=later)
    assert (units(result, "late"), units(result, "wrong")) == (["M1", "M2"], ["M1"])


def test_a_day_exported_again_keeps_the_units_sent_after_it(read):
    result = read(march=hourly(0, 24) + LATE + hourly(24, 48), march_1=hourly(0, 24) + LATE[:1])
    assert units(result, "late") == ["M1", "M2"]


@pytest.mark.parametrize("changed", [range(21, 24), range(24)])
def test_a_feed_of_changed_rows_keeps_the_units_that_did_not_change(read, changed):
    changes = hourly(changed.start, changed.stop, arrived=5)
    result = read(feed1=hourly(0, 24) + hourly(0, 24, "M2"), feed2=changes + hourly(24, 48))
    assert (units(result, "h22"), responses_s(result)["h22"]) == (["M1", "M2"], 300)
    assert len(result.table.unit_responses) == 72


def test_ids_that_restart_daily_correct_only_their_own_day(read):
    def day(number, kinds):
        return [row(n, "M1", MIDNIGHT * number + 400 * n + 200, kind=kind) for n, kind in enumerate(kinds)]

    medical = ["Medical"] * 3
    result = read(
        day1=[*day(0, medical), row(3, "M1", MIDNIGHT - 30)],
        day2=[*day(1, medical), row(3, "M1", MIDNIGHT + 30, kind="Fire")],
        day2_fixed=day(1, ["Medical", "Fire", "Medical"]),
        day3=day(2, ["Fire"] * 3),
    )
    assert result.table.calls["call_id"].tolist() == ["0", "1", "2", "3", "0#2", "2#2"]


def test_without_a_unit_column_a_split_call_keeps_its_first_arrival(read):
    first, second = hourly(0, 24) + hourly(3, 4, sent=4) + LATE[:1], LATE[1:] + hourly(24, 48)
    assert responses_s(read(day1=first, day2=second, without=["unit"]))["late"] == 120


@pytest.mark.parametrize("without", [["unit"], ["unit", "dispatched_at", "on_scene_at", "available_at"]])
def test_without_a_unit_column_other_units_filtered_rows_withdraw_nothing(read, without):
    result = read(medics=hourly(0, 24), trucks=hourly(0, 24, arrived=4, kind="Fire"), without=without)
    assert len(result.table.calls) == 24


def test_without_a_unit_column_a_call_is_still_corrected(read):
    changes = hourly(3, 4, sent=2, arrived=11) + hourly(5, 6, kind="Fire")
    found = responses_s(read(a=hourly(0, 24), b=changes, without=["unit"]))
    assert (found["h3"], "h5" in found, len(found)) == (660, False, 23)
