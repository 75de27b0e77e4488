"""The service as a plain SimPy model on the road of `line_world`, sharing no code with the engine."""

import math
from dataclasses import dataclass

import simpy

from tests.models.line_world import BLOCK_M, SPEED


@dataclass
class Unit:
    number: int
    x: float
    station: int | None
    state: str = "at station"
    left_at: float = 0.0
    journey: simpy.Process | None = None


class Service:
    """`choose(service, unit, call)` gives the station for a free unit."""

    def __init__(self, *, stations, hospitals, start, choose, en_route, mean_turnout_s=0.0):
        self.env = simpy.Environment()
        self.stations, self.hospitals, self.choose = stations, hospitals, choose
        self.en_route, self.mean_turnout_s = en_route, mean_turnout_s
        self.units = [Unit(number, stations[station], station) for number, station in enumerate(start)]
        self.queue = []

    def run(self, calls):
        """Each call is a dict, and gains `unit`, `dispatched_s`, `on_scene_s` and `available_s`."""
        self.env.process(self.receive(calls))
        self.env.run()
        return calls

    def receive(self, calls):
        for call in calls:
            yield self.env.timeout(max(call["ready_s"] - self.env.now, 0))
            self.queue.append(call)
            self.dispatch()

    def drive_s(self, unit, x):
        if unit.state != "returning":
            return abs(x - unit.x) / SPEED
        direction = 1 if self.stations[unit.station] > unit.x else -1
        here = unit.x + direction * SPEED * (self.env.now - unit.left_at)
        junction = direction * math.ceil(direction * here / BLOCK_M) * BLOCK_M
        return (abs(junction - here) + abs(x - junction)) / SPEED

    def expected_s(self, unit, x):
        return self.drive_s(unit, x) + self.mean_turnout_s * (unit.state == "at station")

    def dispatch(self):
        usable = ("at station", "returning", "free") if self.en_route else ("at station",)
        while self.queue and (available := [unit for unit in self.units if unit.state in usable]):
            call = self.queue.pop(0)
            unit = min(available, key=lambda unit: self.expected_s(unit, call["x"]))
            until_there = self.drive_s(unit, call["x"]) + call["turnout_s"] * (unit.state == "at station")
            if unit.state == "returning":
                unit.journey.interrupt()
            unit.state, unit.station = "busy", None
            self.env.process(self.serve(unit, call, until_there))

    def serve(self, unit, call, until_there):
        call.update(unit=unit.number, dispatched_s=self.env.now)
        yield self.env.timeout(until_there)
        unit.x, call["on_scene_s"] = call["x"], self.env.now
        yield self.env.timeout(call["scene_s"])
        if call["is_transported"]:
            unit.x = min(self.hospitals, key=lambda x: abs(x - call["x"]))
            yield self.env.timeout(abs(unit.x - call["x"]) / SPEED)
            yield self.env.timeout(call["handover_s"])
        unit.state, call["available_s"] = "free", self.env.now
        self.dispatch()
        if unit.state == "free":
            unit.station = self.choose(self, unit, call)
            unit.state, unit.left_at = "returning", self.env.now
            unit.journey = self.env.process(self.go_back(unit))

    def go_back(self, unit):
        try:
            yield self.env.timeout(abs(self.stations[unit.station] - unit.x) / SPEED)
        except simpy.Interrupt:
            return
        unit.x, unit.state = self.stations[unit.station], "at station"
        self.dispatch()


def nearest_station(service, unit, call):
    return min(range(len(service.stations)), key=lambda station: abs(service.stations[station] - unit.x))


def least_ambulances(service, unit, call):
    def units_then_distance(station):
        return sum(other.station == station for other in service.units), abs(
            service.stations[station] - unit.x
        )

    return min(range(len(service.stations)), key=units_then_distance)


def random_choice(service, unit, call):
    return int(call["uniform_draw"] * len(service.stations))


def as_dicts(calls, call_x):
    return [
        {**dict(zip(calls.dtype.names, call.item(), strict=True)), "x": float(call_x[call["site"]])}
        for call in calls
    ]
