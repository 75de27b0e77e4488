"""What each road is like, its priority, and how well priority can be predicted."""

from warehouse.schema import Column, Table, columns_of
from warehouse.tables.sources import GRAPH, PASSES

_SEGMENT_ID = Column(
    "segment_id", "INTEGER", "The segment, as in road_segments.", sources=["road_segments.segment_id"]
)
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

_SCORES = (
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
)

_JUNCTIONS = columns_of("road_segments", "segment_id", "from_node", "to_node", "opposite_segment_id")
_PREDICTORS = GRAPH | {"road_segments.road_class", "road_segments.road_id", "road_features.*"}
_HELD_OUT = columns_of("road_segments", "road_id", "opposite_segment_id", "geometry") | {
    "road_priorities.basis"
}

ROAD_FEATURES = Table(
    "road_features",
    "The shape, junctions and surroundings of every directed segment.",
    columns=(
        _SEGMENT_ID,
        Column("length_m", "DOUBLE", "Length along the road.", minimum=0, sources=["road_segments.length_m"]),
        Column("road_class", "VARCHAR", "The class of its road.", sources=["road_segments.road_class"]),
        Column(
            "connections",
            "INTEGER",
            "Other stretches of road that meet it at its two ends.",
            minimum=0,
            sources=_JUNCTIONS,
        ),
        Column(
            "tortuosity",
            "DOUBLE",
            "Drawn length over the distance between its ends, at most 10.",
            minimum=1,
            sources=["road_segments.geometry"],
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
    sources=columns_of("pois", "category", "lon", "lat") | {"road_segments.geometry"},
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
            "basis",
            "VARCHAR",
            "observed, predicted, or unknown where the traces are too thin for a model.",
            sources=PASSES | {"road_segments.road_id"},
        ),
        Column("model", "VARCHAR", "The model that predicted it; NULL unless predicted.", nullable=True),
        Column(
            "nearest_observed_m",
            "DOUBLE",
            "From its middle to that of the nearest observed segment; NULL if there is none.",
            nullable=True,
            minimum=0,
            sources=PASSES | {"road_segments.geometry"},
        ),
        Column(
            "observations",
            "INTEGER",
            "On-mission passes that covered enough of it to give a speed.",
            minimum=0,
            sources=PASSES,
        ),
    ),
    key=("segment_id",),
    sources=PASSES | _PREDICTORS,
)

ROAD_PRIORITY_SCORES = Table(
    "road_priority_scores",
    "Each priority model's scores on roads held out from its fitting. Empty if too few are observed.",
    columns=(
        Column("model", "VARCHAR", "The priority model.", sources=()),
        Column(
            "area",
            "VARCHAR",
            "'all' for the whole region, or an H3 cell.",
            sources=["road_segments.geometry"],
        ),
        *_SCORES,
        Column("random_ap", "DOUBLE", "The ap of a random ranking.", minimum=0, maximum=1, sources=_HELD_OUT),
        Column("test_segments", "INTEGER", "The held-out segments scored.", minimum=1, sources=_HELD_OUT),
        Column("parameters", "VARCHAR", "What the model chose on validation roads, as JSON."),
    ),
    key=("model", "area"),
    sources=_PREDICTORS | columns_of("road_priorities", "priority_kmh", "basis"),
)

STUDY_PRIORITY_WEIGHTS = Table(
    "study_priority_weights",
    "OpRe-RRS under each weighting of its penalties: mean scores over several draws of held-out roads.",
    columns=(
        Column("alpha", "DOUBLE", "Weight of the similarity penalty.", minimum=0),
        Column("beta", "DOUBLE", "Weight of the dependency penalty.", minimum=0),
        Column("scale", "DOUBLE", "Factor on both; the row with 0 is plain least squares.", minimum=0),
        *_SCORES,
        Column("rar_gain", "DOUBLE", "Mean of its rar less that of least squares.", nullable=True),
        Column("rar_gain_min", "DOUBLE", "The lowest gain of any draw.", nullable=True),
        Column("rar_gain_max", "DOUBLE", "The highest gain of any draw.", nullable=True),
    ),
    key=("alpha", "beta", "scale"),
)

STUDY_PRIORITY_DISTANCE = Table(
    "study_priority_distance",
    "Each priority model's scores in blocks hidden whole, by distance to the nearest label it was given.",
    columns=(
        Column("model", "VARCHAR", "The priority model."),
        Column("from_m", "DOUBLE", "The least distance of the band.", minimum=0),
        Column("to_m", "DOUBLE", "Where the band ends; NULL for the last.", nullable=True, minimum=0),
        *_SCORES,
        Column("bias_kmh", "DOUBLE", "Mean of predicted less observed priority."),
        Column("test_segments", "INTEGER", "The held-out segments scored.", minimum=1),
        Column(
            "predicted_share",
            "DOUBLE",
            "Share of the predicted segments of road_priorities that lie in this band.",
            minimum=0,
            maximum=1,
        ),
    ),
    key=("model", "from_m"),
)
