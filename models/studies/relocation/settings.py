"""The settings of the study `relocation`."""

from typing import Literal, TypeAlias

from pydantic import Field

from ems_features.settings import Settings

Reward: TypeAlias = Literal["time_saved", "station_response"]


class RelocationRules(Settings):
    """Where the paper's service differs from ours. The defaults are ours."""

    instant_moves: bool = False
    """Whether a move between stations takes no time."""
    loses_calls: bool = False
    """Whether a call that finds no unit is lost, instead of waiting."""
    round_trip: bool = False
    """Whether a response includes the drive from the scene back to the unit's station."""
    move_cost_s: float = Field(default=20, ge=0)
    """What a learner is charged for a move, in seconds of response."""
    rewards: tuple[Reward, ...] = Field(default=("time_saved",), min_length=1)
    """Each learner is trained for each. The paper's is 'station_response'."""


class PaperRules(RelocationRules):
    """The same rules, with the paper's as the defaults."""

    instant_moves: bool = True
    loses_calls: bool = True
    round_trip: bool = True
    move_cost_s: float = Field(default=5, ge=0)
    rewards: tuple[Reward, ...] = Field(default=("station_response", "time_saved"), min_length=1)


class Learning(Settings):
    """How a learner trains for one reward. The first three defaults are the paper's."""

    discount: float = Field(default=0.95, ge=0, lt=1)
    """For each tick."""
    learning_rate: float = Field(default=0.001, gt=0, le=1)
    """The networks' at the start; it falls to zero."""
    batch_size: int = Field(default=50, ge=1, le=10_000)
    """The transitions in a gradient step."""
    updates_per_episode: int = Field(default=25, ge=1)
    """A network's gradient steps for each day of calls."""


class TunedLearning(Learning):
    """The same, with defaults tuned on Nashville's training days, where a long horizon mostly added noise."""

    discount: float = Field(default=0.3, ge=0, lt=1)
    learning_rate: float = Field(default=0.004, gt=0, le=1)
    batch_size: int = Field(default=400, ge=1, le=10_000)
    updates_per_episode: int = Field(default=10, ge=1)


class RelocationSettings(Settings):
    """The study of moving idle units among neighbouring stations at fixed intervals."""

    fleet_size: int | None = Field(default=None, ge=1)
    """One of the fleet's sizes; by default the smallest."""
    paper: PaperRules = PaperRules()
    """The rules of the rows marked 'paper'."""
    ours: RelocationRules = RelocationRules()
    """The rules of the rows marked 'ours'."""
    tick_s: float = Field(default=600, ge=60, le=21_600)
    """The time between two rounds of moves."""
    neighbours: int = Field(default=4, ge=1, le=20)
    """How many of its nearest stations a unit may move to."""
    max_move_m: float = Field(default=10_000, gt=0)
    """The longest move, in a straight line."""
    memory_ticks: int = Field(default=5, ge=1, le=1000)
    """How far back the rule-based method and the networks look at the calls."""
    golden_s: float = Field(default=1200, gt=0)
    """The limit for `golden_share`."""
    lost_call_s: float = Field(default=3600, gt=0)
    """The response that a lost call counts as, in comparisons and in training."""
    episodes: int = Field(default=64, ge=1)
    """The days of calls that each learner trains on."""
    checkpoints: int = Field(default=2, ge=1)
    """How often a learner is scored as it trains. The best of them is kept."""
    checkpoint_days: int = Field(default=10, ge=1)
    """The days of training calls on which it is scored."""
    exploration: float = Field(default=0.1, gt=0, le=1)
    """The chance of a random allowed action in training."""
    station_response: Learning = Learning()
    """How every learner trains for that reward."""
    time_saved: TunedLearning = TunedLearning()
    """The same for this one."""
    hidden_units: int = Field(default=32, ge=1, le=1024)
    """In each of a network's two tanh layers."""
    table_step: float = Field(default=0.02, gt=0, le=1)
    """The step size of Q-learning and SARSA."""
    table_blocks: int = Field(default=4, ge=1, le=48)
    """The parts of the day that their tables tell apart."""
