"""Generate a city from a seed, write its raw files and return its truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.errors import InputError
from pipelines.demo import exports
from pipelines.demo.config_file import config_text, refuse_to_overwrite
from pipelines.demo.demand import Demand, draw_calls, true_demand
from pipelines.demo.layout import DEMO, CitySize, midnight, to_instants, to_lon_lat
from pipelines.demo.places import draw_districts, draw_pois, site_buildings
from pipelines.demo.service import Service
from pipelines.demo.streets import Streets, draw_streets
from pipelines.demo.traces import draw_fixes, true_routes
from pipelines.demo.traffic import Traffic, draw_traffic

_FILES = {
    "calls": "calls.csv",
    "gps": "gps.parquet",
    "roads": "roads.geojson",
    "pois": "pois.csv",
    "stations": "stations.geojson",
    "hospitals": "hospitals.csv",
}


@dataclass(frozen=True, kw_only=True)
class CityTruth:
    """What the files were drawn from. None of it is written beside them."""

    config_path: Path
    size: CitySize
    streets: Streets
    traffic: Traffic
    demand: Demand
    stations: pd.DataFrame
    """`name, junction, lon, lat`; likewise `hospitals`."""
    hospitals: pd.DataFrame
    calls: pd.DataFrame
    """`call_id, received_at, junction, lon, lat, off_road_m, priority`: the good calls only."""
    responses: pd.DataFrame
    """A row per unit sent, with the times it recorded."""
    routes: pd.DataFrame
    """A row per link driven on the days that have traces."""
    exports: dict[str, exports.Export]
    """For each source, what should become of its rows."""


def generate_city(folder: Path | str, *, seed: int = 0, size: CitySize = DEMO) -> CityTruth:
    """Write a city's raw files and `ems.toml` into the folder. A seed always gives the same city."""
    config_path = Path(folder) / "ems.toml"
    paths = {source: config_path.with_name(name) for source, name in _FILES.items()}
    refuse_to_overwrite(config_path, list(paths.values()))
    _write_config(config_path, config_text(size, seed=seed))

    rng = np.random.default_rng(seed)
    streets = draw_streets(size, rng)
    districts = draw_districts(streets, rng)
    pois = draw_pois(streets, districts, size, rng)
    traffic = draw_traffic(streets, pois, rng)
    demand = true_demand(districts, size)
    calls = draw_calls(demand, streets, rng)

    # Stations are spread more evenly than demand, so it matters which of them are manned.
    weight = demand.expected_calls().sum(axis=0)
    station_sites = site_buildings(streets, np.sqrt(weight), size.stations, rng)
    hospital_sites = site_buildings(streets, weight, size.hospitals, rng)
    # Two units a station keep queues rare, so the recorded delays are the crews' own.
    service = Service(traffic, np.tile(station_sites, 2), hospital_sites, rng)
    responses = _with_instants(service.answer(calls))
    traced_s = (midnight(size.gps_days) - midnight(0)).total_seconds()
    traced = [drive for drive in service.drives if drive.passed_s[-1] < traced_s]

    calls = _with_instants(_with_degrees(calls))
    stations = _buildings("Station", station_sites, streets.junction_xy)
    hospitals = _buildings("Hospital", hospital_sites, streets.junction_xy)
    return CityTruth(
        config_path=config_path,
        size=size,
        streets=streets,
        traffic=traffic,
        demand=demand,
        stations=stations,
        hospitals=hospitals,
        calls=calls,
        responses=responses,
        routes=true_routes(traced, traffic),
        exports={
            "calls": exports.write_calls(paths["calls"], calls, responses, rng),
            "gps": exports.write_fixes(paths["gps"], draw_fixes(traced, traffic, rng), rng),
            "roads": exports.write_roads(paths["roads"], streets),
            "pois": exports.write_pois(paths["pois"], _with_degrees(pois), rng),
            "stations": exports.write_stations(paths["stations"], stations),
            "hospitals": exports.write_hospitals(paths["hospitals"], hospitals),
        },
    )


def _write_config(path: Path, text: str) -> None:
    """Write the config first: it marks the folder as ours even if generation is interrupted."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"Cannot write the city to {path.parent}: {error.strerror}. Give a folder that you can write to."
        ) from error


def _buildings(kind: str, sites: Ints, junction_xy: Floats) -> pd.DataFrame:
    lon, lat = to_lon_lat(junction_xy[sites]).T
    names = [f"{kind} {n + 1}" for n in range(len(sites))]
    return pd.DataFrame({"name": names, "junction": sites, "lon": lon, "lat": lat})


def _with_degrees(frame: pd.DataFrame) -> pd.DataFrame:
    """Replace `x` and `y` by `lon` and `lat`."""
    lon, lat = to_lon_lat(frame[["x", "y"]].to_numpy()).T
    return frame.drop(columns=["x", "y"]).assign(lon=lon, lat=lat)


def _with_instants(frame: pd.DataFrame) -> pd.DataFrame:
    """Replace each `*_s` column of elapsed seconds by `*_at`, to the second as a log would."""
    elapsed = [name for name in frame.columns if name.endswith("_s")]
    instants = {
        f"{name.removesuffix('_s')}_at": to_instants(frame[name].to_numpy(float).round()) for name in elapsed
    }
    return frame.drop(columns=elapsed).assign(**instants)
