"""Q-learning and SARSA, on a table that all units share. A unit knows only the time and its station."""

import numpy as np

from ems_features.arrays import Floats
from models.studies.relocation.episodes import choose
from models.studies.relocation.scorers import block_of_day, net_of_moves
from models.studies.relocation.training import TrainedLearner, Trainer, Transitions

_SWEEPS = 10


def train_table(trainer: Trainer, *, is_on_policy: bool) -> TrainedLearner:
    """Train the table. SARSA (on-policy) looks ahead to the action it would take, Q-learning to the best."""
    settings = trainer.settings
    table = np.zeros((settings.table_blocks, *trainer.graph.options.shape))
    exploration = settings.exploration if is_on_policy else 0.0
    trainer.report({"table": table})
    for number, episodes in enumerate(trainer.rounds):
        found = trainer.explore({"table": table}, episodes, with_features=False)
        step = settings.table_step * (1 - number / len(trainer.rounds))
        for part in range(_SWEEPS) if found else ():
            batch = {name: values[part::_SWEEPS] for name, values in (found or {}).items()}
            values = table[block_of_day(batch["next_day_share"], table), batch["next_station"]]
            ahead = net_of_moves(values, batch["next_is_allowed"], trainer.rules.move_cost_s)
            next_value = ahead[np.arange(len(ahead)), choose(ahead, exploration, trainer.rng)]
            update(table, batch, batch["reward"] + trainer.learning.discount * next_value, step)
        trainer.report({"table": table})
    return trainer.best()


def update(table: Floats, batch: Transitions, targets: Floats, step: float) -> None:
    """A cell visited n times goes as far towards its mean target as n single steps would take it."""
    cells = block_of_day(batch["day_share"], table), batch["station"], batch["action"]
    visits, errors = np.zeros((2, *table.shape))
    np.add.at(visits, cells, 1)
    np.add.at(errors, cells, targets - table[cells])
    table += (1 - (1 - step) ** visits) * errors / np.maximum(visits, 1)
