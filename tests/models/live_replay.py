"""Driving the simulator by recommendations, each made from the JSON form of its state."""

import json
from collections import Counter
from datetime import UTC, datetime

from models.simulator.simulation import Simulation
from models.simulator.state import NEVER, NOBODY, Decision, Status


def written_state(simulation, service):
    """What a dispatch system would send. A driving unit that may move has its own `drive_s`."""
    board, world, start_s = simulation.board, simulation.world, service.split.train_start.timestamp()
    ids, clock = world.station_ids.tolist(), simulation.clock

    def time(seconds):
        return datetime.fromtimestamp(start_s + seconds, UTC).isoformat()

    units = []
    for number, unit in enumerate(board.units):
        status, facility = Status(unit["status"]), unit["facility"]
        row = {"unit_id": number, "status": status.name.lower(), "since": time(unit["since_s"])}
        row["home_station_id"] = ids[unit["home"]]
        if unit["moved_s"] > -NEVER:
            row["moved_at"] = time(unit["moved_s"])
        if unit["station"] != NOBODY:
            row["station_id"] = ids[unit["station"]]
        elif status in (Status.FREE, Status.TO_HOSPITAL, Status.AT_HOSPITAL) and facility >= len(ids):
            row["hospital_id"] = service.hospitals["hospital_id"].iat[facility - len(ids)]
        elif status == Status.FREE and facility != NOBODY:
            row["station_id"] = ids[facility]
        elif status in (Status.FREE, Status.ON_SCENE):
            row |= {axis: float(service.calls[axis].iat[unit["site"]]) for axis in ("lon", "lat")}
        if status == Status.TO_HOSPITAL:
            row["arrives_at"] = time(unit["arrives_s"])
        if status == Status.TO_STATION and clock["decision"] == Decision.MOVE_UP and unit["may_move"]:
            row["drive_s"] = dict(zip(ids, board.drive_s[number].tolist(), strict=True))
        units.append(row)
    moves_left = float(clock["moves_left"]) if clock["decision"] == Decision.MOVE_UP else 0
    return json.loads(json.dumps({"time": time(simulation.now_s), "units": units, "moves_left": moves_left}))


def follow_advice(service, calls, policy, recommend):
    """The finished simulation, and how often each kind of advice was followed."""
    offers_moves, ids = policy.move_up is not None, service.world.station_ids.tolist()
    simulation = Simulation(service.world, calls, policy.start, offers_moves=offers_moves, logs_postings=True)
    answer, moves, followed = NOBODY, None, Counter()
    while (decision := simulation.step(answer)) != Decision.DONE:
        if decision == Decision.UNIT_FREE:
            [placement] = recommend(written_state(simulation, service))["placements"]
            answer = ids.index(placement["station_id"])
            followed["placements"] += 1
            continue
        # One answer holds all the moves that the engine asks for in turn.
        if moves is None or moves[0] != simulation.now_s:
            moves = simulation.now_s, iter(recommend(written_state(simulation, service))["move_ups"])
        if move := next(moves[1], None):
            answer = move["unit_id"] * len(ids) + ids.index(move["destination"]["station_id"])
            followed["move_ups"] += 1
        else:
            answer, moves = NOBODY, None
    return simulation, followed
