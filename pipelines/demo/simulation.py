"""A discrete-event simulation of the hidden service, on the true roads at their true speeds.

It shares no code with the pipeline's simulator, for which it is the independent answer.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from heapq import heappop, heappush
from itertools import count
from math import inf, nan
from operator import attrgetter
from typing import NamedTuple

import pandas as pd

from pipelines.demo.layout import SLOT_S
from pipelines.demo.service import (
    Activity,
    Drive,
    HiddenService,
    HiddenUnit,
    PatientJourney,
    PostingPlan,
    own_plan,
)
from pipelines.demo.traffic import Traffic
from pipelines.demo.workload import Job, Workload


class SimulationLog(NamedTuple):
    """What happened in a run. Times are seconds since the city's first midnight."""

    responses: pd.DataFrame
    """A row per unit sent: `call, unit_id, hospital` (negative for none) and the times that it recorded."""
    drives: list[Drive]
    breaks: pd.DataFrame
    """A row per meal or restocking: `unit_id, start_s, end_s`."""


def simulate(
    service: HiddenService, traffic: Traffic, workload: Workload, plan: PostingPlan | None = None
) -> SimulationLog:
    """Run the service through a workload, under its own posting plan unless another is given."""
    return _Simulation(service, traffic, workload, plan or own_plan(service)).run()


@dataclass(slots=True)
class _Record:
    call: int
    unit_id: str
    dispatched_s: float
    en_route_s: float = nan
    on_scene_s: float = nan
    left_scene_s: float = nan
    at_hospital_s: float = nan
    available_s: float = nan
    hospital: int = -1


_Action = Callable[[HiddenUnit], None]


class _Simulation:
    def __init__(self, service: HiddenService, traffic: Traffic, workload: Workload, plan: PostingPlan):
        self.service, self.traffic, self.workload, self.plan = service, traffic, workload, plan
        self.fleet = [
            HiddenUnit(number, shift.unit_id, shift.home, service.stations[shift.home])
            for number, shift in enumerate(service.shifts)
        ]
        self.now_s = -inf
        self.events: list[tuple[float, int, _Action, HiddenUnit, bool]] = []
        self.event_numbers = count()
        self.waiting: list[Job] = []
        self.latest: dict[HiddenUnit, tuple[Job, _Record]] = {}
        self.records: list[_Record] = []
        self.drives: list[Drive] = []
        self.breaks: list[tuple[str, float, float]] = []

    def run(self) -> SimulationLog:
        for duty in self.workload.duties:
            unit = self.fleet[duty.unit]
            self.roster(duty.start_s, self.start_shift, unit)
            self.roster(duty.end_s, self.end_shift, unit)
            for due_s in duty.meals_due_s.tolist() if self.service.meal_s else ():
                self.roster(due_s, self.meal_falls_due, unit)
        for job in self.workload.jobs:
            self.run_until(job.ready_s)
            self.now_s = job.ready_s
            heappush(self.waiting, job)
            self.dispatch()
        self.run_until(inf)
        if self.waiting:
            raise ValueError(f"The roster ended with {len(self.waiting)} calls still waiting.")
        names = [field.name for field in fields(_Record)]
        responses = pd.DataFrame(map(attrgetter(*names), self.records), columns=names)
        return SimulationLog(
            responses, self.drives, pd.DataFrame(self.breaks, columns=["unit_id", "start_s", "end_s"])
        )

    # Events

    def run_until(self, end_s: float) -> None:
        while self.events and self.events[0][0] <= end_s:
            self.now_s, number, action, unit, is_rostered = heappop(self.events)
            if is_rostered or number == unit.next_event:
                action(unit)

    def roster(self, time_s: float, action: _Action, unit: HiddenUnit) -> None:
        """Schedule an event that happens whatever the unit is doing."""
        heappush(self.events, (time_s, next(self.event_numbers), action, unit, True))

    def begin(
        self, unit: HiddenUnit, activity: Activity, until_s: float = inf, then: _Action | None = None
    ) -> None:
        """Start an activity, which overtakes the unit's pending event."""
        unit.activity, unit.since_s, unit.next_event = activity, self.now_s, next(self.event_numbers)
        if then:
            heappush(self.events, (until_s, unit.next_event, then, unit, False))

    # Driving

    @property
    def level(self) -> int:
        levels = self.workload.levels
        return levels[min(max(int(self.now_s // SLOT_S), 0), len(levels) - 1)]

    def set_out(self, unit: HiddenUnit, activity: Activity, end: int, pace: float, ready_s: float) -> Drive:
        """Drive to a junction. A moving unit carries on to the first junction after it is ready to turn."""
        if moving := unit.drive:
            self.cut_short(unit, moving, ready_s)
            ready_s = max(ready_s, moving.passes_s(moving.last))
        route = self.traffic.route(unit.junction, end, self.level)
        drive = Drive(unit.unit_id, activity, route, ready_s, pace, len(route.junctions) - 1)
        self.drives.append(drive)
        unit.junction, unit.station, unit.drive = end, None, None
        return drive

    def cut_short(self, unit: HiddenUnit, drive: Drive, time_s: float) -> None:
        drive.last = drive.next_turn(time_s)
        unit.junction = drive.route.junctions[drive.last]

    def routed_s(self, unit: HiddenUnit, end: int, level: int) -> float:
        """Return the time from a unit's true place, by which the dispatcher picks the closest."""
        if drive := unit.drive:
            turn = drive.next_turn(self.now_s)
            onward_s = self.traffic.travel_s.item(level, drive.route.junctions[turn], end)
            return drive.passes_s(turn) - self.now_s + onward_s
        return self.traffic.travel_s.item(level, unit.junction, end)

    # A call

    def dispatch(self) -> None:
        """Send the closest units to the waiting calls. A second unit goes only if no other call needs it."""
        while self.waiting and (unit := self.closest(self.waiting[0])):
            job = heappop(self.waiting)
            self.send(unit, job)
            second = self.workload.second_jobs.get(job.call)
            if second and not self.waiting and (unit := self.closest(second)):
                self.send(unit, second)

    def closest(self, job: Job) -> HiddenUnit | None:
        if self.service.dispatch_en_route:
            free = Activity.FREE
            available = [unit for unit in self.fleet if unit.station is not None or unit.activity is free]
        else:
            available = [unit for unit in self.fleet if unit.activity is Activity.AT_STATION]
        level = self.level
        return min(available, key=lambda unit: self.routed_s(unit, job.junction, level), default=None)

    def send(self, unit: HiddenUnit, job: Job) -> None:
        record, response = _Record(job.call, unit.unit_id, self.now_s), self.service.responses[job.priority]
        self.records.append(record)
        self.latest[unit] = job, record
        is_at_station = unit.activity is Activity.AT_STATION
        en_route_s = self.now_s + (job.station_turnout_s if is_at_station else job.road_turnout_s)
        pace = response.slope * job.response_noise
        drive = self.set_out(unit, Activity.TO_SCENE, job.junction, pace, en_route_s)
        on_scene_s = drive.passes_s(drive.last) + job.door_s * pace + response.fixed_s * job.response_noise
        cancelled_s = self.now_s + job.cancel_after_s
        if en_route_s <= cancelled_s:
            record.en_route_s = en_route_s
        if on_scene_s <= cancelled_s:
            self.begin(unit, Activity.TO_SCENE, on_scene_s, self.reach_scene)
        else:
            self.cut_short(unit, drive, cancelled_s)
            self.begin(unit, Activity.TO_SCENE, max(cancelled_s, drive.passes_s(drive.last)), self.clear)

    def reach_scene(self, unit: HiddenUnit) -> None:
        job, record = self.latest[unit]
        record.on_scene_s = self.now_s
        then = self.leave_scene if job.hospital >= 0 else self.clear
        self.begin(unit, Activity.ON_SCENE, self.now_s + job.scene_s, then)

    def leave_scene(self, unit: HiddenUnit) -> None:
        job, record = self.latest[unit]
        record.left_scene_s, record.hospital = self.now_s, job.hospital
        unit.transport = PatientJourney(job.junction, job.hospital)
        pace, hospital = (
            self.service.transport_slope * job.transport_noise,
            self.service.hospitals[job.hospital],
        )
        on_road_s = self.now_s + job.door_s * pace
        drive = self.set_out(unit, Activity.TO_HOSPITAL, hospital.junction, pace, on_road_s)
        self.begin(unit, Activity.TO_HOSPITAL, drive.passes_s(drive.last), self.reach_hospital)

    def reach_hospital(self, unit: HiddenUnit) -> None:
        job, record = self.latest[unit]
        record.at_hospital_s = self.now_s
        self.begin(unit, Activity.AT_HOSPITAL, self.now_s + job.handover_s, self.clear)

    def clear(self, unit: HiddenUnit) -> None:
        job, record = self.latest[unit]
        record.available_s = self.now_s
        if job.restock_s and not unit.is_shift_over:
            self.take_break(unit, job.restock_s, self.become_free)
        else:
            self.become_free(unit)

    # Between calls

    def become_free(self, unit: HiddenUnit) -> None:
        if unit.is_shift_over:
            self.go_off_duty(unit)
            return
        self.begin(unit, Activity.FREE)
        self.dispatch()
        if unit.activity is Activity.FREE:
            station = self.plan(unit, self.fleet, self.now_s)
            drive = self.drive_back(unit, Activity.TO_STATION, station, self.reach_station)
            unit.station, unit.drive = station, drive

    def drive_back(self, unit: HiddenUnit, activity: Activity, station: int, then: _Action) -> Drive:
        noise = self.latest[unit][0].return_noise if unit in self.latest else 1.0
        pace = self.service.return_slope * noise
        drive = self.set_out(unit, activity, self.service.stations[station], pace, self.now_s)
        self.begin(unit, activity, drive.passes_s(drive.last), then)
        return drive

    def reach_station(self, unit: HiddenUnit) -> None:
        unit.station, unit.drive = self.service.stations.index(unit.junction), None
        self.begin(unit, Activity.AT_STATION)
        self.dispatch()
        self.eat_if_due(unit)

    def meal_falls_due(self, unit: HiddenUnit) -> None:
        unit.is_meal_due = True
        self.eat_if_due(unit)

    def eat_if_due(self, unit: HiddenUnit) -> None:
        if unit.is_meal_due and unit.activity is Activity.AT_STATION:
            unit.is_meal_due = False
            self.take_break(unit, self.service.meal_s, self.end_meal)

    def end_meal(self, unit: HiddenUnit) -> None:
        (self.go_off_duty if unit.is_shift_over else self.reach_station)(unit)

    def take_break(self, unit: HiddenUnit, break_s: float, then: _Action) -> None:
        unit.station = None
        self.breaks.append((unit.unit_id, self.now_s, self.now_s + break_s))
        self.begin(unit, Activity.ON_BREAK, self.now_s + break_s, then)

    # Shifts

    def start_shift(self, unit: HiddenUnit) -> None:
        unit.is_shift_over = unit.is_meal_due = False
        if unit.activity is Activity.OFF_DUTY:
            self.reach_station(unit)

    def end_shift(self, unit: HiddenUnit) -> None:
        """An idle crew goes home now, and any other when it is done."""
        unit.is_shift_over = True
        if unit.station is not None:
            self.go_off_duty(unit)

    def go_off_duty(self, unit: HiddenUnit) -> None:
        self.drive_back(unit, Activity.GOING_OFF_DUTY, unit.home, self.sign_off)

    def sign_off(self, unit: HiddenUnit) -> None:
        if unit.is_shift_over:
            self.begin(unit, Activity.OFF_DUTY)
        else:  # The vehicle is so late that its next crew is waiting.
            self.reach_station(unit)
