"""Playing several games in lockstep, so that one call of a method serves them all."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ems_features.arrays import Bools, Floats, Ints
from models.relocation.game import Game
from models.relocation.sight import STAY, Region, Sight
from models.simulator.state import UNIT, Status

Scorer: TypeAlias = Callable[[Sight], Floats]
"""Gives [game, station, action]: the highest is taken, and −∞ is forbidden."""


class Turn(NamedTuple):
    """A tick of all the games. The last four have an entry for each idle unit."""

    sight: Sight
    is_live: Bools
    game: Ints
    unit: Ints
    station: Ints
    action: Ints


def choose(scores: Floats, exploration: float, rng: np.random.Generator) -> Ints:
    """For each row the best action, the first of equals; or by that chance any that is allowed."""
    if exploration:
        lots = np.where(scores > -np.inf, rng.random(scores.shape), -np.inf)
        scores = np.where(rng.random((len(scores), 1)) < exploration, lots, scores)
    return np.asarray(scores.argmax(axis=1))


def play(
    games: Sequence[Game],
    region: Region,
    scorer: Scorer | None,
    rng: np.random.Generator,
    *,
    exploration: float = 0,
    takes_turns: bool = False,
    record: Callable[[Turn], None] | None = None,
) -> None:
    """Run the games to their ends. Without a scorer no unit is moved at the ticks.

    With `takes_turns`, the moves that gain most go first, and a station has a part in only one at a tick.
    """
    while True:
        for game in games:
            game.run_to_tick()
        is_live = np.array([not game.is_over for game in games])
        if not is_live.any():
            return
        if scorer is None:
            continue
        # Joining bytes is far quicker than stacking records.
        units = np.frombuffer(b"".join(game.units.data for game in games), UNIT).reshape(len(games), -1)
        status, sight = units["status"], _look(games, region, units["status"])
        number, unit = np.nonzero((status == Status.AT_STATION.value) & is_live[:, None])
        station = units["station"][number, unit]
        scores = scorer(sight)[number, station]
        action = choose(scores, exploration, rng)
        movers, target = np.flatnonzero(action != STAY), region.options[station, action]
        if takes_turns:
            movers = movers[np.argsort(scores[movers, STAY] - scores[movers, action[movers]], kind="stable")]
        used = set[tuple[int, int]]()
        for mover in movers.tolist():
            ends = {(number[mover], station[mover]), (number[mover], target[mover])}
            if used & ends or not games[number[mover]].move(int(unit[mover]), int(target[mover])):
                action[mover] = STAY
            elif takes_turns:
                used |= ends
        if record:
            record(Turn(sight, is_live, number, unit, station, action))


def _look(games: Sequence[Game], region: Region, status: Ints) -> Sight:
    board, clocks = games[0].simulation.board, [game.simulation.clock for game in games]
    posted = np.array([game.simulation.board.posted for game in games])
    recent = np.array([game.recent for game in games]).sum(axis=1)
    number, unit = np.nonzero((status >= Status.TO_SCENE.value) & (status <= Status.AT_HOSPITAL.value))
    away = np.zeros_like(posted)
    np.add.at(away, (number, np.array([game.base for game in games])[number, unit]), 1)
    slots = np.minimum([clock["slot"] for clock in clocks], len(board.expected_calls) - 1)
    return Sight(
        region,
        day_share=np.array([clock["day_share"] for clock in clocks]),
        posted=posted,
        has_room=posted < board.capacity,
        away=away,
        expected_calls=board.expected_calls[slots],
        recent_calls=recent[:, 0],
        recent_answers=recent[:, 1],
    )
