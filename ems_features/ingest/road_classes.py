"""What OpenStreetMap's road classes imply: a usual speed, and whether a vehicle fits."""

OSM_SPEEDS_KMH: dict[str, float] = {
    "motorway": 95,
    "motorway_link": 55,
    "trunk": 70,
    "trunk_link": 45,
    "primary": 55,
    "primary_link": 40,
    "secondary": 48,
    "secondary_link": 38,
    "tertiary": 42,
    "tertiary_link": 35,
    "unclassified": 35,
    "road": 35,
    "busway": 40,
    "residential": 30,
    "service": 18,
    "track": 15,
    **{f"track_grade{grade}": 15 for grade in range(1, 6)},  # as Geofabrik's shapefiles name them
    "living_street": 12,
    "pedestrian": 8,
}

SLOW_KMH = 15
"""The most on a private road, so that it leads to its own doors and is seldom a short cut."""

PATH_CLASSES = ("footway", "path", "cycleway", "bridleway")
"""Driven only where they are marked for emergency vehicles."""

UNDRIVABLE_CLASSES = (
    "steps",
    "corridor",
    "elevator",
    "platform",
    "proposed",
    "construction",
    "abandoned",
    "raceway",
    "planned",
    "razed",
    "disused",
    "bus_guideway",
)
