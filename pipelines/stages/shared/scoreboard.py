"""The scores of all the policies on the same calls, as rows of the tables of results and comparisons."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ems_features.local_time import wall_clock
from models.evaluation.scores import (
    ALL,
    FIGURES,
    Scorecard,
    Scores,
    Variant,
    Varied,
    objective_s,
    pooled,
    scorecard,
)
from models.policies.references import RECOMMENDED, Key, references, training_ranks
from models.policies.registry import METHODS
from pipelines.engine.stage import StageRun
from pipelines.stages.shared.estimates import interval_cells
from pipelines.stages.shared.service import priority_names
from warehouse.tables.comparisons import VARIATION_RESULTS
from warehouse.tables.policies import SIMULATED_CALLS, TRAINING_SCORES

if TYPE_CHECKING:
    from pipelines.config.schema import Config

SCORED_READS = (SIMULATED_CALLS, VARIATION_RESULTS, TRAINING_SCORES)

_COLUMNS = (
    "replication call_id received_at priority_group response_s is_on_time floor_s busy_s driven_m moves"
)

Row = dict[str, Any]


class Scoring(NamedTuple):
    """The settings by which policies are ranked."""

    objective: str
    weights: dict[str, float]
    target_s: float
    priorities: tuple[str, ...]

    @classmethod
    def of(cls, config: "Config") -> "Scoring":
        """The config's ranking settings."""
        policies = config.policies
        return cls(
            policies.objective, policies.priority_weights, config.rules.target_s, priority_names(config)
        )


@dataclass(frozen=True)
class Scoreboard:
    """Every policy's scores. Its rows have more cells than one table needs; `estimate_rows` picks them."""

    cards: Mapping[Key, Scorecard]
    training_objectives_s: Mapping[Key, float]
    scoring: Scoring

    @cached_property
    def results(self) -> pd.DataFrame:
        """A row for each policy and fleet size, over all calls."""
        ranks = training_ranks(self.training_objectives_s)
        rows = [
            row
            | result_cells(key, self.cards[key], self.scoring)
            | {
                "training_objective_s": self.training_objectives_s.get(key),
                "training_rank": ranks.get(key),
                "is_recommended": ranks.get(key) == 1,
            }
            for key, row in zip(self._keys, overall(self.levels()), strict=True)
        ]
        return pd.DataFrame(rows)

    def levels(self) -> Iterator[Row]:
        """A row for each policy, fleet size and priority group."""
        for key in self._keys:
            for group in self._groups:
                scores = self.cards[key][group]
                yield (
                    _labels(key)
                    | {"priority": group, "calls": scores.calls}
                    | interval_cells(scores.levels())
                )

    def comparisons(self) -> Iterator[Row]:
        """A row for each policy, fleet size, reference and priority group."""
        for labels, ours, theirs in self._pairs():
            for group in self._groups:
                yield labels | {"priority": group} | change_cells(ours[group], theirs[group])

    def sensitivities(self) -> Iterator[Row]:
        """A row for each policy, fleet size, reference and source of uncertainty, over all calls."""
        for labels, ours, theirs in self._pairs():
            for source, changes in ours[ALL].changes_by_source(theirs[ALL]).items():
                yield labels | {"uncertainty": source} | interval_cells(changes)

    @property
    def _keys(self) -> list[Key]:
        return sorted(self.cards, key=lambda key: key[1])

    @cached_property
    def _groups(self) -> list[str]:
        """All calls, then the most urgent first."""
        found = next(iter(self.cards.values()))
        in_order = dict.fromkeys([ALL, *self.scoring.priorities, *sorted(found)])
        return [group for group in in_order if group in found]

    def _pairs(self) -> Iterator[tuple[Row, Scorecard, Scorecard]]:
        by_size = {size: references(self.results, size) for size in {key[1] for key in self.cards}}
        for key in self._keys:
            for reference, rival in by_size[key[1]].items():
                labels = {
                    "reference": reference,
                    "reference_policy": rival[0],
                    "reference_fleet_size": rival[1],
                }
                yield _labels(key) | labels, self.cards[key], self.cards[rival]


def pooled_board(windows: Sequence[Scoreboard]) -> Scoreboard:
    """The policies that every window has, and each window's recommended one as if it were one policy.

    A recorded roster has another size in each window; all are pooled under the last window's.
    """
    last, cards = windows[-1], {}
    recommended = [(RECOMMENDED, size) for size in dict.fromkeys(key[1] for key in last.cards)]
    for name, size in (*last.cards, *recommended):
        found = [card for window in windows if (card := _nearest_card(window, name, size))]
        if len(found) == len(windows):
            cards[name, size] = pooled(found)
    return Scoreboard(cards, {}, last.scoring)


def _nearest_card(board: Scoreboard, name: str, size: int) -> Scorecard | None:
    results = board.results
    rows = results[results["is_recommended"] if name == RECOMMENDED else results["policy"] == name]
    keys = zip(rows["policy"], rows["fleet_size"], strict=True)
    nearest = min(keys, key=lambda key: abs(key[1] - size), default=None)
    return None if nearest is None else board.cards[nearest]


def _labels(key: Key) -> Row:
    return {"policy": key[0], "fleet_size": key[1]}


def result_cells(key: Key, card: Scorecard, scoring: Scoring) -> Row:
    """A policy's kind and objective, for `references`. A policy that is not built in is never a reference."""
    kind = METHODS[key[0]].kind.value if key[0] in METHODS else "other"
    cost_s = objective_s(card, scoring.objective, scoring.weights, scoring.target_s)
    return {"kind": kind, "is_baseline": kind == "baseline", "objective_s": cost_s}


def change_cells(ours: Scores, theirs: Scores) -> Row:
    """The paired changes from `theirs` to `ours`, with their intervals."""
    changes, reference_s = ours.changes(theirs), theirs.figures[FIGURES.index("mean_response_s")]
    share = changes["mean_response_change_s"].value / reference_s if reference_s else np.nan
    return interval_cells(changes) | {"mean_response_change_share": share}


def overall(rows: Iterable[Row]) -> list[Row]:
    """The rows that are over all calls."""
    return [row for row in rows if row["priority"] == ALL]


def by_priority(rows: Iterable[Row]) -> list[Row]:
    """The rows that are of one priority group."""
    return [row for row in rows if row["priority"] != ALL]


def stored_calls(run: StageRun, key: Key) -> pd.DataFrame:
    """One policy's rows of `simulated_calls`, with the `day` of each."""
    calls = run.read(SIMULATED_CALLS, _COLUMNS.split(), where="policy = ? AND fleet_size = ?", values=key)
    return calls.assign(day=pd.factorize(wall_clock(calls["received_at"], run.timezone).normalize())[0])


def stored_scorecard(run: StageRun, key: Key, calls: pd.DataFrame) -> Scorecard:
    """One policy's scorecard, from its `stored_calls` and its rows of `variation_results`."""
    rows = run.read(VARIATION_RESULTS, where="policy = ? AND fleet_size = ?", values=key)
    varied: Varied = {}
    for row, figures in zip(rows.itertuples(), rows[list(FIGURES)].to_numpy(), strict=True):
        varied.setdefault(row.priority, {})[Variant(row.uncertain_input, row.variation)] = figures
    return scorecard(calls, varied)


def stored_training_objectives_s(run: StageRun) -> dict[Key, float]:
    """Each policy's objective on the training days, by policy and fleet size."""
    return {
        (row.policy, int(row.fleet_size)): row.objective_s for row in run.read(TRAINING_SCORES).itertuples()
    }


def variation_rows(varied: Mapping[Key, Varied]) -> pd.DataFrame:
    """The rows of `variation_results`."""
    rows = [
        (*key, *variant, group, *figures)
        for key, groups in varied.items()
        for group, variants in groups.items()
        for variant, figures in variants.items()
    ]
    return pd.DataFrame(rows, columns=VARIATION_RESULTS.column_names)
