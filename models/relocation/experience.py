"""Finished games as transitions: one for each unit that was idle at a tick.

As in the paper's equation 3, a transition ends at the next tick at the station chosen, even if the unit has
been sent to a call by then.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ems_features.arrays import Floats
from models.relocation.game import Game
from models.relocation.play import Turn
from models.relocation.scorers import VALUE_UNIT_S
from models.relocation.settings import Reward

Transitions: TypeAlias = dict[str, NDArray[Any]]


def transitions(
    games: Sequence[Game], turns: Sequence[Turn], reward: Reward, *, with_features: bool
) -> Transitions:
    """`features` and `next_features` are [transition, action, feature]. `reward` omits the move's cost."""
    options = turns[0].sight.region.options
    tick = np.repeat(np.arange(len(turns)), [len(turn.unit) for turn in turns])
    columns = [np.concatenate(column) for column in zip(*(turn[2:] for turn in turns), strict=True)]
    goes_on = np.array([*(turn.is_live for turn in turns), np.zeros(len(games), bool)])[tick + 1, columns[0]]
    tick, game, unit, station, action = (column[goes_on] for column in (tick, *columns))
    target = options[station, action]
    if reward == "time_saved":
        reward_s = np.array([time_saved_s(each, len(turns)) for each in games])[game, tick, unit]
    else:
        reward_s = -np.array([station_response_s(each, len(turns)) for each in games])[game, tick, target]
    day_share = np.array([turn.sight.day_share for turn in turns])
    found = {
        "day_share": day_share[tick, game],
        "station": station,
        "action": action,
        "reward": (reward_s / VALUE_UNIT_S).astype(np.float32),
        "next_day_share": day_share[tick + 1, game],
        "next_station": target,
        "next_is_allowed": np.array([turn.sight.is_allowed for turn in turns])[tick + 1, game, target],
    }
    if with_features:
        features = np.array([turn.sight.features for turn in turns])
        found["features"] = features[tick[:, None], game[:, None], options[station]]
        found["next_features"] = features[tick[:, None] + 1, game[:, None], options[target]]
    return found


def time_saved_s(game: Game, ticks: int) -> Floats:
    """[tick, unit]: the response that each unit saved the calls it was sent to."""
    log, saved_s = game.dispatches, np.zeros((ticks + 1, len(game.units)))
    np.add.at(saved_s, (log["tick"] + 1, log["unit"]), game.saved_s)
    return saved_s[1:]


def station_response_s(game: Game, ticks: int) -> Floats:
    """[tick, station]: the mean response of the calls nearest each station; 0 without any."""
    calls, tick_s = game.state.calls, game.settings.tick_s
    # A call that is ready at the instant of a tick comes before it.
    row = (np.ceil(calls["ready_s"] / tick_s) - np.ceil(calls["received_s"].min() / tick_s)).astype(np.int64)
    total_s, count = np.zeros((2, max(ticks, row.max()) + 1, game.simulation.world.station_count))
    np.add.at(total_s, (row, game.nearest_station), game.charged_s)
    np.add.at(count, (row, game.nearest_station), 1)
    return np.asarray(total_s / np.maximum(count, 1))[1 : ticks + 1]
