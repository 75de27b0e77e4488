"""Lists of stations and hospitals to named places with ids."""

import functools

import pandas as pd

from ems_features.ingest.formats.osm import LEFT_OUT, is_osm
from ems_features.ingest.parsing import values
from ems_features.ingest.parsing.columns import PLACE_ROLES, Roles, names
from ems_features.ingest.parsing.places import RoadReach
from ems_features.ingest.parsing.values import content_ids, made_unique
from ems_features.ingest.settings import SiteSettings
from ems_features.ingest.sources.ledger import Ingested
from ems_features.ingest.sources.rows import Rows
from ems_features.ingest.sources.source import Source


def read_stations(settings: SiteSettings, *, reach: RoadReach | None = None) -> Ingested[pd.DataFrame]:
    """Read the places where units wait. Those of an extract are left out if beyond `reach`."""
    return _read_sites(settings, "station", reach)


def read_hospitals(settings: SiteSettings, *, reach: RoadReach | None = None) -> Ingested[pd.DataFrame]:
    """Read the places where patients are taken. Those of an extract are left out if beyond `reach`."""
    return _read_sites(settings, "hospital", reach)


def site_roles(kind: str) -> Roles:
    """Return the roles of the columns in a list of stations or hospitals."""
    return {
        "id": names(f"{kind}_id {kind}_number {kind}_no {kind}_code facility_id id code"),
        "name": names(f"{kind}_name name facility_name {kind} facility label title"),
        **PLACE_ROLES,
    }


def _read_sites(settings: SiteSettings, kind: str, reach: RoadReach | None) -> Ingested[pd.DataFrame]:
    source = Source(f"{kind}s", settings, {**site_roles(kind), LEFT_OUT: names(LEFT_OUT)})
    rows = source.read(functools.partial(_parse, reach=reach))
    sites = rows.drop_duplicates(["id", "name", "lon", "lat"])
    key = sites["id"].fillna(sites["name"]).fillna(content_ids(sites[["lon", "lat"]].round(6)))
    # The prefix keeps station 1, hospital 1 and the zones apart in the travel-time table.
    sites = sites.assign(id=f"{kind}:" + key, name=sites["name"].fillna(key))
    sites = sites.sort_values(["id", "lon", "lat", "name"], ignore_index=True)
    sites["id"] = made_unique(sites["id"])
    table = sites.drop(columns="file").rename(columns={"id": f"{kind}_id"})
    return source.ledger.close(table, usable=rows["file"], kept=sites["file"])


def _parse(rows: Rows, *, reach: RoadReach | None) -> pd.DataFrame:
    lon, lat = rows.place()
    remedy = f"Name another file with `{rows.source}.path`, or take it out of `roads.supplies`"
    rows.filter(values.is_filled(rows.text(LEFT_OUT)), f"none takes emergencies. {remedy}")
    if reach is not None and is_osm(rows.file_name):
        # Nobody chose these, so one on another island is no mistake to stop for.
        is_far = ~reach.covers(lon, lat)
        rows.note(is_far, "it is far from the connected roads, and was left out")
        rows.filter(is_far, f"all are far from the connected roads. {remedy}")
    return rows.frame(id=rows.series("id"), name=rows.series("name"), lon=lon, lat=lat)
