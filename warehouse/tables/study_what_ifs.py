"""The what-ifs: changes to the service, each replayed on the same calls as the service as it is."""

from dataclasses import replace

from warehouse.schema import LAT, LON, Column, Table
from warehouse.tables.result_columns import (
    FLEET_SIZE,
    MEAN_RESPONSE,
    ON_TIME_CHANGE,
    ON_TIME_SHARE,
    POLICY,
    with_interval,
)

_IS_REFERENCE = Column("is_reference", "BOOLEAN", "Whether the policy's changes are measured from this row.")
_LEVELS = (*MEAN_RESPONSE, *ON_TIME_SHARE)
_CHANGES = (
    *with_interval(
        "mean_response_change_s", "The mean response less the reference's, paired by day.", minimum=None
    ),
    *ON_TIME_CHANGE,
    *with_interval("late_per_day_change", "The same for the late calls of a day.", minimum=None),
)

STUDY_SCENARIOS = Table(
    "study_scenarios",
    "Each scenario against the service as it is, under the same policy and with the same calls and draws.",
    columns=(
        Column("scenario", "VARCHAR", "Its name in the config; 'as_is' for the reference."),
        POLICY,
        FLEET_SIZE,
        *_CHANGES,
        *_LEVELS,
        _IS_REFERENCE,
        Column("calls_per_day", "DOUBLE", "The calls of a mean test day.", minimum=0),
        Column(
            "cut_off_calls",
            "INTEGER",
            "Test calls that closed roads cut off. They count as late, and are in no mean response.",
            minimum=0,
        ),
        Column("changes", "VARCHAR", "What the scenario changes, in words."),
    ),
    key=("scenario", "policy"),
)

STUDY_FLEET_SIZE = Table(
    "study_fleet_size",
    "The fewest units with which each policy meets a goal. NULL where no fleet that was tried does.",
    columns=(
        Column(
            "goal",
            "VARCHAR",
            "'target', or 'as_is': the share on time of the reference policy with today's fleet.",
        ),
        POLICY,
        _IS_REFERENCE,
        Column("goal_share", "DOUBLE", "The share of calls to reach in time.", minimum=0, maximum=1),
        Column(
            "within_s",
            "DOUBLE",
            "The response target; NULL where each priority has its own.",
            nullable=True,
            minimum=0,
        ),
        Column(
            "floor_share",
            "DOUBLE",
            "The share in time if every call's nearest station always had a unit.",
            minimum=0,
            maximum=1,
        ),
        Column("units", "INTEGER", "The fewest units that meet the goal.", nullable=True, minimum=1),
        Column("units_low", "INTEGER", "The low end of its 95 % interval, over days.", nullable=True),
        Column("units_high", "INTEGER", "The high end; NULL if no fleet surely meets it.", nullable=True),
        *with_interval(
            "units_saved",
            "The reference's units less this policy's, read between whole fleet sizes.",
            minimum=None,
            nullable=True,
        ),
    ),
    key=("goal", "policy"),
)

STUDY_FLEET_SIZE_CURVES = Table(
    "study_fleet_size_curves",
    "Each policy at each fleet size that the study `fleet_size` tried. On time is within that study's time.",
    columns=(POLICY, FLEET_SIZE, *_LEVELS),
    key=("policy", "fleet_size"),
)

STUDY_NEW_STATION = Table(
    "study_new_station",
    "The best places for one more station, chosen on the training days and replayed on the test days.",
    columns=(
        Column("place", "INTEGER", "Its rank on the training days; 0 for no new station.", minimum=0),
        POLICY,
        Column("extra_units", "INTEGER", "The units added to today's fleet: 0 or 1.", minimum=0, maximum=1),
        *_CHANGES,
        *with_interval(
            "station_change_s",
            "The mean response less that of the same fleet with no new station, if that fleet fits.",
            minimum=None,
            nullable=True,
        ),
        *_LEVELS,
        FLEET_SIZE,
        _IS_REFERENCE,
        replace(LON, nullable=True),
        replace(LAT, nullable=True),
        Column("whereabouts", "VARCHAR", "How far it is from the nearest station.", nullable=True),
        Column(
            "screened_change_s",
            "DOUBLE",
            "The change in mean drive that a formula expected from the training days' calls.",
            nullable=True,
        ),
    ),
    key=("place", "policy", "extra_units"),
)
