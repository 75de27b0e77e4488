"""Lists of stations and hospitals to named places with ids."""

import pandas as pd

from ems_features.ingest.columns import PLACE_ROLES, Roles, names
from ems_features.ingest.ids import content_ids, made_unique
from ems_features.ingest.ledger import Ingested
from ems_features.ingest.rows import Rows
from ems_features.ingest.settings import SiteSettings
from ems_features.ingest.source import Source


def read_stations(settings: SiteSettings) -> Ingested[pd.DataFrame]:
    """Read the places where units wait."""
    return _read_sites(settings, "station")


def read_hospitals(settings: SiteSettings) -> Ingested[pd.DataFrame]:
    """Read the places where patients are taken."""
    return _read_sites(settings, "hospital")


def site_roles(kind: str) -> Roles:
    """Return the roles of the columns in a list of stations or hospitals."""
    return {
        "id": names(f"{kind}_id {kind}_number {kind}_no {kind}_code facility_id id code"),
        "name": names(f"{kind}_name name facility_name {kind} facility label title"),
        **PLACE_ROLES,
    }


def _read_sites(settings: SiteSettings, kind: str) -> Ingested[pd.DataFrame]:
    source = Source(f"{kind}s", settings, site_roles(kind))
    rows = source.read(_parse)
    sites = rows.drop_duplicates(["id", "name", "lon", "lat"])
    key = sites["id"].fillna(sites["name"]).fillna(content_ids(sites[["lon", "lat"]].round(6)))
    # The prefix keeps station 1, hospital 1 and the zones apart in the travel-time table.
    sites = sites.assign(id=f"{kind}:" + key, name=sites["name"].fillna(key))
    sites = sites.sort_values(["id", "lon", "lat", "name"], ignore_index=True)
    sites["id"] = made_unique(sites["id"])
    table = sites.drop(columns="file").rename(columns={"id": f"{kind}_id"})
    return source.ledger.close(table, usable=rows["file"], kept=sites["file"])


def _parse(rows: Rows) -> pd.DataFrame:
    lon, lat = rows.place()
    return rows.frame(id=rows.series("id"), name=rows.series("name"), lon=lon, lat=lat)
