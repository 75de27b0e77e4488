"""Points of interest to places in the twelve categories."""

import functools

import pandas as pd

from ems_features.ingest.parsing.columns import PLACE_ROLES, Roles, names
from ems_features.ingest.parsing.poi_categories import poi_category
from ems_features.ingest.parsing.values import content_ids, made_unique
from ems_features.ingest.settings import PoiSettings
from ems_features.ingest.sources.ledger import Ingested
from ems_features.ingest.sources.rows import Rows
from ems_features.ingest.sources.source import Source

# An OpenStreetMap export spreads the category over a column per tag.
_OSM_KEYS = ("amenity", "healthcare", "shop", "tourism", "leisure", "office", "railway", "aeroway")

POI_ROLES: Roles = {
    "id": names("poi_id id osm_id"),
    "name": names("name poi_name title"),
    "category": names("category primary_category main_category poi_type fclass type kind class"),
    **{key: (key,) for key in _OSM_KEYS},
    **PLACE_ROLES,
}


def read_pois(settings: PoiSettings) -> Ingested[pd.DataFrame]:
    """Read the POIs, merging equal rows. One that fits no category is kept without one."""
    source = Source("pois", settings, POI_ROLES)
    rows = source.read(functools.partial(_parse, settings=settings))
    pois = rows.drop_duplicates("fingerprint").reset_index(drop=True)
    content = pois[["name", "source_category", "lon", "lat"]].round({"lon": 6, "lat": 6})
    pois["poi_id"] = made_unique("poi:" + pois["poi_id"].fillna(content_ids(content)))
    table = pois.drop(columns=["fingerprint", "file"])
    return source.ledger.close(table, usable=rows["file"], kept=pois["file"])


def _parse(rows: Rows, *, settings: PoiSettings) -> pd.DataFrame:
    lon, lat = rows.place()
    source_category = _source_categories(rows, settings)
    table = {
        name: poi_category(name, extra=settings.categories) for name in source_category.dropna().unique()
    }
    category = source_category.map(table).astype("str")
    rows.note(category.isna().to_numpy(), "the category is none of the twelve; see `categories`")
    return rows.frame(
        poi_id=rows.series("id"),
        name=rows.series("name"),
        source_category=source_category,
        category=category,
        lon=lon,
        lat=lat,
        fingerprint=rows.fingerprints(),
    )


def _source_categories(rows: Rows, settings: PoiSettings) -> pd.Series:
    keys = [key for key in _OSM_KEYS if key in rows.columns]
    if not keys or settings.columns.get("category"):
        rows.require("category", "the category")
        return rows.series("category")
    tags = [f"{key}=" + rows.series(key) for key in keys]
    return functools.reduce(pd.Series.fillna, [*tags, rows.series("category")])
