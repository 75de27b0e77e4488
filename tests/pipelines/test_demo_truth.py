"""Each stage's table, from a whole run on the small generated city, against that city's hidden truth."""

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial import KDTree
from scipy.stats import spearmanr

from ems_features.ingest.parsing.poi_categories import POI_CATEGORIES
from ems_features.periods import period_index
from ems_features.road_speeds import SpeedSettings
from pipelines.demo.layout import TIMEZONE, to_lon_lat
from pipelines.demo.traffic import traffic_levels
from warehouse.tables.demand import ARRIVAL_COUNTS, EVALUATION_FORECASTS, FORECAST_SCORES
from warehouse.tables.inputs import (
    CALLS,
    HOSPITALS,
    INGEST_COUNTS,
    POIS,
    REJECTED_ROWS,
    STATIONS,
    UNIT_RESPONSES,
)
from warehouse.tables.matching import MATCHED_PATHS
from warehouse.tables.network import CALL_STATIONS, ROAD_SEGMENTS, TRAVEL_TIMES
from warehouse.tables.roads import ROAD_PRIORITIES
from warehouse.tables.speeds import ROAD_SPEEDS, TRAVEL_TIME_ERRORS

PERIODS = SpeedSettings().periods


@pytest.fixture(scope="module")
def period_levels(city):
    """The share of each period's calls that meet each level of traffic."""
    times = pd.DatetimeIndex(city.calls["received_at"])
    return pd.crosstab(
        period_index(times, TIMEZONE, PERIODS), traffic_levels(times), normalize="index"
    ).to_numpy()


@pytest.fixture(scope="module")
def segments(city, city_store):
    """The pipeline's segments, each with the true link it lies on and that link's true speed at night."""
    segments = city_store.read(ROAD_SEGMENTS)
    junctions = KDTree(to_lon_lat(city.streets.junction_xy))
    start, end = (
        junctions.query(shapely.get_coordinates(shapely.get_point(segments.geometry.array, index)))[1]
        for index in (0, -1)
    )
    link = [city.traffic.link_between[pair] for pair in zip(start, end, strict=True)]
    return segments.assign(link=link, night_kmh=city.traffic.speed_kmh[0, link])


@pytest.fixture(scope="module")
def sites(city, city_store):
    """The true junction of each station and hospital id."""
    stored = pd.concat(
        [
            city_store.read(STATIONS).rename(columns={"station_id": "id"}),
            city_store.read(HOSPITALS).rename(columns={"hospital_id": "id"}),
        ]
    )
    return stored.merge(pd.concat([city.stations, city.hospitals]), on="name").set_index("id")["junction"]


@pytest.fixture(scope="module")
def true_travel_s(city):
    """Between junctions, averaged over the week."""
    week = pd.date_range("2024-01-08", periods=7 * 24, freq="h", tz=TIMEZONE)
    return np.average(city.traffic.travel_s, axis=0, weights=np.bincount(traffic_levels(week)))


def relative_error(estimate, truth):
    return np.mean(np.abs(np.asarray(estimate) / np.asarray(truth) - 1))


def test_every_row_meets_its_known_fate(city, city_store):
    counts = city_store.read(INGEST_COUNTS).set_index("source")
    found = counts[["rows_kept", "rows_merged", "rows_filtered", "rows_rejected"]].T.to_dict("list")
    assert found == {
        source: [export.kept, export.merged, export.filtered, len(export.faults)]
        for source, export in city.exports.items()
    }


def test_the_bad_rows_are_rejected_by_line(city, city_store):
    rejected = city_store.read(REJECTED_ROWS)
    assert set(zip(rejected["source"], rejected["line"], strict=True)) == {
        (source, position + (2 if source in ("calls", "pois") else 1))  # a CSV's first line is its header
        for source, export in city.exports.items()
        for position, _ in export.faults
    }


def test_calls_keep_their_instants_places_and_priorities(city, city_store):
    calls = city_store.read(CALLS).set_index("call_id").loc[city.calls["call_id"]]
    truth = city.calls.set_index("call_id")
    columns = ["received_at", "lon", "lat", "priority"]
    assert calls[columns].to_dict("list") == truth[columns].to_dict("list")
    assert calls["is_critical"].tolist() == (truth["priority"] == "red").tolist()
    response = city.responses.groupby("call_id")["on_scene_at"].min() - truth["received_at"]
    np.testing.assert_allclose(calls["recorded_response_s"], response.dt.total_seconds())
    assert len(city_store.read(UNIT_RESPONSES)) == len(city.responses)


def test_pois_fill_all_twelve_categories(city_store):
    assert set(city_store.read(POIS)["category"]) == set(POI_CATEGORIES)


def test_segments_are_the_true_links(city, segments):
    assert sorted(segments["link"]) == list(range(len(city.traffic.links)))
    assert segments["is_connected"].all()
    np.testing.assert_allclose(segments["length_m"], city.traffic.length_m[segments["link"]], rtol=0.005)


def test_matched_paths_are_the_routes_driven(city, city_store, segments):
    paths = city_store.read(MATCHED_PATHS).merge(segments[["segment_id", "link"]])
    paths["at"] = (paths["entered_at"] + (paths["left_at"] - paths["entered_at"]) / 2).dt.as_unit("ns")
    routes = city.routes.assign(at=city.routes["entered_at"].dt.as_unit("ns")).sort_values("at")
    # A row is right if the vehicle was on that link, in that direction, halfway through the row.
    joined = pd.merge_asof(paths.sort_values("at"), routes, on="at", by="vehicle_id", suffixes=("", "_true"))
    right = joined[joined["link"] == joined["link_true"]]
    assert right["driven_m"].sum() > 0.98 * paths["driven_m"].sum()
    # The stretch after a drive's last fix is seen by nobody.
    assert right["driven_m"].sum() > 0.92 * routes["length_m"].sum()
    assert (right["on_mission"] == right["on_mission_true"]).mean() > 0.98


def test_learned_speeds_are_near_the_true_ones(city, city_store, segments, period_levels):
    speeds = city_store.read(ROAD_SPEEDS).merge(segments)
    true_kmh = 1 / (period_levels @ (1 / city.traffic.speed_kmh))
    speeds["true_kmh"] = true_kmh[pd.Index(PERIODS).get_indexer(speeds["period"]), speeds["link"]]
    passes = speeds.groupby("segment_id")["observations"].transform("sum")
    driven, undriven = speeds[passes >= 10], speeds[passes == 0]
    assert driven["segment_id"].nunique() > 50
    assert relative_error(driven["speed_kmh"], driven["true_kmh"]) < 0.07
    learned, assumed = (
        relative_error(undriven[name], undriven["true_kmh"]) for name in ("speed_kmh", "class_speed_kmh")
    )
    assert learned < 0.6 * assumed


def test_the_error_table_shows_learned_times_ahead_of_class_speeds(city, city_store):
    errors = city_store.read(TRAVEL_TIME_ERRORS).query("period == 'all' and distance == 'all'")
    learned, assumed = (errors.set_index("method").loc[method] for method in ("learned", "class_speeds"))
    assert learned["held_out"] == "vehicles"
    # Even the true speeds miss each drive by its noise, so only the error beyond that can be learned away.
    links = city.routes[city.routes["on_mission"]]
    routed_s = (links["length_m"] * 3.6 / links["speed_kmh"]).groupby(links["trip"]).sum()
    driven_s = (links["left_at"] - links["entered_at"]).dt.total_seconds().groupby(links["trip"]).sum()
    least = relative_error(routed_s, driven_s)
    assert learned["mape"] - least < 0.25 * (assumed["mape"] - least)
    assert abs(learned["bias"]) < 0.04
    assert city_store.query("FROM stage_notes")["message"].str.contains(f"{learned['mape']:.1%}").any()


def test_priorities_rank_roads_by_true_speed_driven_or_not(city_store, segments):
    priorities = city_store.read(ROAD_PRIORITIES).merge(segments)
    assert len(priorities) == len(segments)
    for basis, least_correlation, most_error in (("observed", 0.9, 0.1), ("predicted", 0.6, 0.2)):
        roads = priorities[priorities["basis"] == basis]
        assert spearmanr(roads["priority_kmh"], roads["night_kmh"]).statistic > least_correlation
        assert relative_error(roads["priority_kmh"], roads["night_kmh"]) < most_error


def test_travel_times_between_stations_and_hospitals(city, city_store, sites, period_levels):
    times = city_store.read(TRAVEL_TIMES)
    times = times[times["origin_id"].isin(sites.index) & times["destination_id"].isin(sites.index)]
    true_s = np.tensordot(period_levels, city.traffic.travel_s, 1)[
        pd.Index(PERIODS).get_indexer(times["period"]),
        sites[times["origin_id"]],
        sites[times["destination_id"]],
    ]
    assert len(times) == len(PERIODS) * len(sites) ** 2
    assert relative_error(times["travel_s"][true_s > 0], true_s[true_s > 0]) < 0.06
    assert times["travel_s"].sum() == pytest.approx(true_s.sum(), rel=0.04)


def test_calls_belong_to_their_truly_nearest_station(city, city_store, sites, true_travel_s):
    calls = city_store.read(CALL_STATIONS, ["call_id", "station_id", "travel_s"]).merge(city.calls)
    chosen_s = true_travel_s[sites[calls["station_id"]], calls["junction"]]
    best_s = true_travel_s[city.stations["junction"]].min(axis=0)[calls["junction"]]
    assert chosen_s.sum() < 1.02 * best_s.sum()
    assert calls["travel_s"].sum() == pytest.approx(
        (chosen_s + calls["off_road_m"] * 3.6 / 20).sum(), rel=0.06
    )


def test_counts_are_the_true_calls_per_half_hour(city, city_store):
    counts = city_store.read(ARRIVAL_COUNTS).groupby("slot_start")["calls"].sum()
    assert counts.index.tolist() == city.demand.slot_starts.tolist()
    assert (
        counts[counts > 0].to_dict() == city.calls["received_at"].dt.floor("30min").value_counts().to_dict()
    )


def test_forecasts_are_near_the_true_rates(city, city_store, sites, true_travel_s):
    forecasts = city_store.read(EVALUATION_FORECASTS).query("not is_in_sample")
    expected = forecasts.pivot(index="slot_start", columns="station_id", values="expected_calls")
    nearest = true_travel_s[sites[expected.columns]].argmin(axis=0)
    rates = pd.DataFrame(
        city.demand.expected_calls() @ np.eye(expected.shape[1])[nearest], city.demand.slot_starts
    )
    test_slots = expected.index[:-48]
    expected, rates = expected.loc[test_slots].to_numpy(), rates.loc[test_slots].to_numpy()
    assert expected.sum() == pytest.approx(rates.sum(), rel=0.1)
    assert np.mean((expected - rates) ** 2) < 0.25 * rates.var()
    deviance = city_store.read(FORECAST_SCORES).set_index("model")["poisson_deviance"]
    assert deviance["random_forest"] < deviance["share_profile"] < deviance["historical_average"]
