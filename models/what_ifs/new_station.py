"""The study `new_station`: the screened places, replayed on the test days with and without an extra unit."""

from collections.abc import Sequence

import pandas as pd

from ems_features.progress import Progress
from models.intervals import UNKNOWN
from models.studies.rows import Row, run_cases
from models.what_ifs.adapting import Learned
from models.what_ifs.days import Days
from models.what_ifs.plans import Planner
from models.what_ifs.scenarios import Played, play
from models.what_ifs.settings import Opening, Scenario
from models.what_ifs.staffing import round_the_clock
from models.what_ifs.variants import Region

NO_STATION = 0
"""In place of a place's rank."""

# Unlike any name that a real station would have.
_NAME = "(the place tried)"
_NOWHERE = dict.fromkeys(("lon", "lat", "whereabouts", "screened_change_s"))


def confirm_places(
    region: Region,
    places: pd.DataFrame,
    learned: Learned,
    policies: Sequence[str],
    *,
    capacity: int | None,
    progress: Progress,
) -> list[Row]:
    """A row for each policy, number of extra units, and place or none."""
    described = {NO_STATION: _NOWHERE} | dict(enumerate(places.to_dict("records"), start=1))
    fleet = region.trial.world.fleet
    has_room = (
        fleet.current_plan.sum()
        if fleet.roster and fleet.current_plan is not None
        else region.establishment.size
    ) < fleet.capacity.sum()

    def play_case(case: tuple[int, int], _: Progress) -> Played:
        extra_units, place = case
        if place == NO_STATION:
            scenario = _with_one_unit_more(region) if extra_units else Scenario()
        else:
            lon, lat = described[place]["lon"], described[place]["lat"]
            scenario = _with_station(
                region, Opening(name=_NAME, lon=lon, lat=lat, capacity=capacity), extra_units
            )
        return play(region, scenario, learned, policies)

    cases = [(extra, place) for extra in (0, 1) for place in described]
    # Where every station is full, an extra unit needs the new one, and their effects cannot be parted.
    played = run_cases([case for case in cases if has_room or case != (1, NO_STATION)], play_case, progress)
    rows = []
    for policy in policies:
        days = {case: Days.of(own.replays[policy], region.trial) for case, own in played.items()}
        today = days[0, NO_STATION]
        for (extra_units, place), own in days.items():
            without = days.get((extra_units, NO_STATION))
            labels = {
                "place": place,
                "policy": policy,
                "extra_units": extra_units,
                "fleet_size": played[extra_units, place].fleet_size,
                "is_reference": own is today,
                "station_change_s": own.changes(without)["mean_response_change_s"] if without else UNKNOWN,
            }
            rows.append(labels | described[place] | own.levels() | own.changes(today))
    return rows


def _with_station(region: Region, station: Opening, extra_units: int) -> Scenario:
    """With no extra unit, a plan gives up its least useful one for the station. A roster stays as it is."""
    if region.trial.world.fleet.roster:
        return Scenario(open_stations=(station.model_copy(update={"units": extra_units}),))
    return Scenario(open_stations=(station.model_copy(update={"units": 1}),), extra_units=extra_units - 1)


def _with_one_unit_more(region: Region) -> Scenario:
    world, today = region.trial.world, region.establishment
    if world.fleet.roster is None or world.fleet.current_plan is None:
        return Scenario(extra_units=1)
    home = Planner.of(region.training, today.size).best_addition(world.fleet.current_plan)
    return Scenario(shifts=(*today.settings.shifts, round_the_clock(world.station_ids[home])))
