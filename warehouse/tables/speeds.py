"""The speeds learned from traces."""

from warehouse.schema import Column, Table

ROAD_SPEEDS = Table(
    "road_speeds",
    "The speed to expect on every directed segment, from on-mission driving, waits in traffic included.",
    columns=(
        Column("segment_id", "INTEGER", "The segment, as in road_segments."),
        Column("period", "VARCHAR", "The part of the week it holds for; 'all' is any time."),
        Column(
            "speed_kmh",
            "DOUBLE",
            "Expected speed: observed_kmh, drawn toward prior_kmh where observations are few.",
            minimum=0,
        ),
        Column("observations", "INTEGER", "On-mission passes over the segment or a part of it.", minimum=0),
        Column(
            "observed_kmh",
            "DOUBLE",
            "Total distance over total time of those passes; NULL if there are none.",
            nullable=True,
            minimum=0,
        ),
        Column(
            "prior_kmh", "DOUBLE", "The speed that the traces suggest for a road of its class.", minimum=0
        ),
    ),
    key=("segment_id", "period"),
)
