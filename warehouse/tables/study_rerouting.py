"""The study of what other routes would have saved."""

from warehouse.schema import Column, Table

STUDY_REROUTING = Table(
    "study_rerouting",
    "The expected time that other routes save over the on-mission routes driven, without loops or detours.",
    columns=(
        Column("route", "VARCHAR", "How the new route is chosen: priority, fastest or shortest."),
        Column(
            "timed_on",
            "VARCHAR",
            "The days whose speeds time both routes: same_days, on which the new route was chosen (this "
            "overstates its saving), or other_days.",
        ),
        Column("drives", "INTEGER", "The drives rerouted.", minimum=1),
        Column("days", "INTEGER", "The local days that they are on.", minimum=1),
        Column("mean_recorded_s", "DOUBLE", "The time that the routes driven really took.", minimum=0),
        Column("mean_driven_s", "DOUBLE", "Their expected time.", minimum=0),
        Column("mean_rerouted_s", "DOUBLE", "The expected time of the new routes.", minimum=0),
        Column("mean_saving_s", "DOUBLE", "mean_driven_s less mean_rerouted_s; negative is a loss."),
        Column("mean_saving_low_s", "DOUBLE", "Its 95 % interval over days; NULL for one.", nullable=True),
        Column("mean_saving_high_s", "DOUBLE", "The upper end of that interval.", nullable=True),
        Column("median_saving_s", "DOUBLE", "The saving of the middle drive."),
        Column("faster_share", "DOUBLE", "Share of drives that save a second or more.", minimum=0, maximum=1),
        Column("slower_share", "DOUBLE", "Share of drives that lose a second or more.", minimum=0, maximum=1),
    ),
    key=("route", "timed_on"),
)
