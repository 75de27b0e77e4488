"""Running a policy written as plain Python functions, and checking each of its answers."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias

from ems_features.arrays import Ints, Records
from ems_features.errors import InputError
from models.evaluation.view import View, Viewer
from models.simulator.simulation import Simulation
from models.simulator.state import NOBODY, Decision
from models.simulator.world import World

Place: TypeAlias = Callable[[View], str]
MoveUp: TypeAlias = Callable[[View], tuple[int, str] | None]


@dataclass(frozen=True)
class PythonPolicy:
    """A user's policy.

    `place` returns a station's id for each free unit. `move_up`, if given, returns `(unit_id, station_id)` or
    None whenever a move-up is offered.
    """

    place: Place
    move_up: MoveUp | None = None

    def __post_init__(self) -> None:
        for function in (self.place, self.place if self.move_up is None else self.move_up):
            if not callable(function):
                raise InputError(f"A policy must be a function that takes a view, not {function!r}.")

    def simulate(self, viewer: Viewer, calls: Records, start: Ints, world: World | None = None) -> Simulation:
        """Run to the end, in the viewer's world or in a variation of it."""
        simulation = Simulation(world or viewer.world, calls, start, offers_moves=self.move_up is not None)
        answer = NOBODY
        while (decision := simulation.step(answer)) != Decision.DONE:
            view = viewer.view(simulation.board)
            if decision == Decision.MOVE_UP and self.move_up is not None:
                answer = _move(self.move_up(view), view, viewer)
            else:
                answer = _placement(self.place(view), view, viewer)
        return simulation


def checked_fleet_size(world: World, fleet_size: int | None) -> int:
    """The size asked for, by default the largest. Raises `InputError` if it is not one of the config's."""
    if fleet_size is not None and fleet_size not in world.fleet.sizes:
        raise InputError(
            f"fleet_size is {fleet_size!r}, but the config's fleets are {list(world.fleet.sizes)}. "
            "Choose one of those, or add it to fleet.ambulances and run `ems run`."
        )
    return int(fleet_size or max(world.fleet.sizes))


def _placement(answer: object, view: View, viewer: Viewer) -> int:
    if fault := _station_fault(answer, view):
        raise _refusal("place", answer, view, fault)
    return viewer.station_numbers[str(answer)]


def _move(answer: object, view: View, viewer: Viewer) -> int:
    if answer is None:
        return NOBODY
    if not (isinstance(answer, tuple | list) and len(answer) == 2):
        raise _refusal("move_up", answer, view, "Return (unit_id, station_id), or None to move nobody.")
    unit_id, station_id = answer
    if fault := _move_fault(unit_id, station_id, view):
        raise _refusal("move_up", answer, view, fault)
    return int(unit_id) * len(view.stations) + viewer.station_numbers[station_id]


def _move_fault(unit_id: object, station_id: object, view: View) -> str | None:
    movable = [unit.unit_id for unit in view.units if unit.may_move]
    if not isinstance(unit_id, Integral) or int(unit_id) not in movable:
        return f"That is not the id of a unit that may move now. Choose from {movable}."
    if isinstance(station_id, str) and view.units[int(unit_id)].station_id == station_id:
        return "The unit is already posted there. Return None to move nobody."
    return _station_fault(station_id, view)


def _station_fault(station_id: object, view: View) -> str | None:
    if not isinstance(station_id, str) or station_id not in view.stations:
        example = next(iter(view.stations))
        return f"That is not a station's id, such as {example!r}. Choose from view.open_stations."
    if station_id not in view.open_stations:
        capacity = view.stations[station_id].capacity
        return f"That station is full (its capacity is {capacity}). Choose from view.open_stations."
    return None


def _refusal(function: str, answer: object, view: View, fault: str) -> InputError:
    subject = f" for unit {view.unit.unit_id}" if view.unit else ""
    return InputError(
        f"Your {function} function returned {answer!r}{subject} at {view.time:%Y-%m-%d %H:%M:%S}. {fault}"
    )
