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
    "living_street": 12,
    "pedestrian": 8,
}

UNDRIVABLE_CLASSES = (
    "footway",
    "path",
    "steps",
    "cycleway",
    "bridleway",
    "corridor",
    "elevator",
    "platform",
    "proposed",
    "construction",
    "abandoned",
    "raceway",
)
