"""Generate a city from a seed, write its raw files and return its truth."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ems_features.arrays import Floats, Ints
from ems_features.errors import InputError
from pipelines.demo import exports
from pipelines.demo.config_file import config_text, refuse_to_overwrite
from pipelines.demo.layout import DEMO, CitySize, draw_size, midnight, to_instants, to_lon_lat
from pipelines.demo.planning import Territory, draw_service, typical_service
from pipelines.demo.service import HiddenService
from pipelines.demo.simulation import simulate
from pipelines.demo.streets import Streets, draw_districts, draw_pois, draw_streets, site_buildings
from pipelines.demo.traces import draw_fixes, draw_trips, true_routes
from pipelines.demo.traffic import Traffic, draw_traffic
from pipelines.demo.workload import Demand, draw_calls, draw_workload, true_demand

_CONFIG = "ems.toml"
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

    folder: Path
    size: CitySize
    streets: Streets
    traffic: Traffic
    demand: Demand
    service: HiddenService
    stations: pd.DataFrame
    """`name, junction, lon, lat`; likewise `hospitals`."""
    hospitals: pd.DataFrame
    calls: pd.DataFrame
    """`call_id, received_at, junction, lon, lat, off_road_m, priority`: the good calls only."""
    responses: pd.DataFrame
    """A row per unit sent, with its `destination` and the times it recorded."""
    breaks: pd.DataFrame
    """A row per meal or restocking, which no file shows: `unit_id, start_at, end_at`."""
    routes: pd.DataFrame
    """A row per link driven on the days that have traces."""
    exports: dict[str, exports.Export]
    """For each source, what should become of its rows."""

    @property
    def config_path(self) -> Path:
        """Where the city's config is, or where `ems init` would write it."""
        return self.folder / _CONFIG


def generate_city(folder: Path | str, *, seed: int = 0, size: CitySize = DEMO) -> CityTruth:
    """Write a city's raw files and `ems.toml` into the folder. A seed always gives the same city."""
    folder = Path(folder)
    refuse_to_overwrite(folder / _CONFIG, [folder / name for name in _FILES.values()])
    _write_config(folder / _CONFIG, config_text(size, seed=seed))
    return _generate(folder, size, typical_service, np.random.default_rng(seed))


def generate_service(
    folder: Path | str, number: int, *, gps: bool = False, size: CitySize | None = None
) -> CityTruth:
    """Write the raw files of the hidden service with this number into an empty folder, with no config.

    The number decides the service, its city and, unless that is given, the city's size. With or
    without `gps`, the other files are the same.
    """
    folder, rng = Path(folder), np.random.default_rng([number, 1])
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        raise InputError(
            f"{folder} holds files, which a service might overwrite. Give a new or empty folder."
        )
    size = size or draw_size(rng)
    return _generate(folder, size if gps else replace(size, gps_days=0), draw_service, rng)


def _generate(
    folder: Path,
    size: CitySize,
    plan_service: Callable[[Territory, np.random.Generator], HiddenService],
    rng: np.random.Generator,
) -> CityTruth:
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
    stations = _buildings("Station", station_sites, streets.junction_xy)
    hospitals = _buildings("Hospital", hospital_sites, streets.junction_xy)

    service = plan_service(Territory(streets, traffic, demand, station_sites, hospital_sites), rng)
    history = simulate(service, traffic, draw_workload(service, traffic, calls, size.days, rng))
    responses = _with_instants(history.responses)
    responses.insert(0, "call_id", responses.pop("call").map(calls["call_id"]))
    responses["destination"] = responses.pop("hospital").map(hospitals["name"])
    exported = responses if service.records_destination else responses.drop(columns="destination")
    calls = _with_instants(_with_degrees(calls))

    paths = {source: folder / name for source, name in _FILES.items()}
    written = {
        "calls": exports.write_calls(paths["calls"], calls, exported, rng),
        "roads": exports.write_roads(paths["roads"], streets),
        "pois": exports.write_pois(paths["pois"], _with_degrees(pois), rng),
        "stations": exports.write_stations(paths["stations"], stations),
        "hospitals": exports.write_hospitals(paths["hospitals"], hospitals),
    }
    trips = draw_trips(history.drives, traffic, (midnight(size.gps_days) - midnight(0)).total_seconds(), rng)
    if trips:
        written["gps"] = exports.write_fixes(paths["gps"], draw_fixes(trips, traffic, rng), rng)
    return CityTruth(
        folder=folder,
        size=size,
        streets=streets,
        traffic=traffic,
        demand=demand,
        service=service,
        stations=stations,
        hospitals=hospitals,
        calls=calls,
        responses=responses,
        breaks=_with_instants(history.breaks[history.breaks["start_s"].between(0, size.days * 86_400)]),
        routes=true_routes(trips, traffic) if trips else pd.DataFrame(),
        exports=written,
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
