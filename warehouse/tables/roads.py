"""What each road is like, its priority, and how well priority can be predicted."""

from warehouse.schema import Column, Table

_SEGMENT_ID = Column("segment_id", "INTEGER", "The segment, as in road_segments.")
_POI_CATEGORIES = (
    "medical",
    "hotel",
    "restaurant",
    "leisure",
    "media",
    "education",
    "finance",
    "social_service",
    "shopping",
    "transport_hub",
    "transport_service",
    "public_place",
)

ROAD_FEATURES = Table(
    "road_features",
    "The shape, junctions and surroundings of every directed segment.",
    columns=(
        _SEGMENT_ID,
        Column("length_m", "DOUBLE", "Length along the road.", minimum=0),
        Column("road_class", "VARCHAR", "The class of its road."),
        Column("connections", "INTEGER", "Other stretches of road that meet it at its two ends.", minimum=0),
        Column(
            "tortuosity", "DOUBLE", "Drawn length over the distance between its ends, at most 10.", minimum=1
        ),
        *(
            Column(
                f"poi_{category}",
                "INTEGER",
                f"POIs of the category '{category}' near either end; NULL if no POIs are configured.",
                nullable=True,
                minimum=0,
            )
            for category in _POI_CATEGORIES
        ),
    ),
    key=("segment_id",),
)

ROAD_PRIORITIES = Table(
    "road_priorities",
    "How fast each segment can be driven on a good run. For ranking roads: travel times need road_speeds.",
    columns=(
        _SEGMENT_ID,
        Column(
            "priority_kmh",
            "DOUBLE",
            "A high quantile (by default 0.8) of on-mission speeds; NULL if the basis is unknown.",
            nullable=True,
            minimum=0,
        ),
        Column(
            "basis", "VARCHAR", "observed, predicted, or unknown where the traces are too thin for a model."
        ),
        Column("model", "VARCHAR", "The model that predicted it; NULL unless predicted.", nullable=True),
        Column(
            "observations",
            "INTEGER",
            "On-mission passes that covered enough of it to give a speed.",
            minimum=0,
        ),
    ),
    key=("segment_id",),
)

ROAD_PRIORITY_SCORES = Table(
    "road_priority_scores",
    "Each priority model's scores on roads held out from its fitting. Empty if too few are observed.",
    columns=(
        Column("model", "VARCHAR", "The priority model."),
        Column("area", "VARCHAR", "'all' for the whole region, or an H3 cell."),
        Column("mae", "DOUBLE", "Mean absolute error, in km/h.", minimum=0),
        Column("rmse", "DOUBLE", "Root mean squared error, in km/h.", minimum=0),
        Column(
            "r2",
            "DOUBLE",
            "Share of variance explained; NULL if the priorities are all equal.",
            nullable=True,
        ),
        Column(
            "rar",
            "DOUBLE",
            "Share of pairs of segments ranked in the observed order, 0.5 by chance; NULL as for r2.",
            nullable=True,
            minimum=0,
            maximum=1,
        ),
        Column(
            "ap",
            "DOUBLE",
            "Share of the predicted best k segments that are among the observed best k, averaged over k.",
            minimum=0,
            maximum=1,
        ),
        Column("random_ap", "DOUBLE", "The ap of a random ranking.", minimum=0, maximum=1),
        Column("test_segments", "INTEGER", "The held-out segments scored.", minimum=1),
        Column("parameters", "VARCHAR", "What the model chose on validation roads, as JSON."),
    ),
    key=("model", "area"),
)
