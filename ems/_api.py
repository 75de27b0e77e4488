"""`make_env` and `evaluate_policy`: training and scoring a user's own policy on the published service."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from ems._config import load_config
from ems_features.errors import InputError
from models.evaluation.environment import RedeploymentEnv
from models.evaluation.python_policy import MoveUp, Place, PythonPolicy
from pipelines.serving.own_policy import Evaluation, evaluate_beside_published
from pipelines.serving.published import load_published_service


def make_env(
    config: Path | str | None = None,
    *,
    overrides: Sequence[str] = (),
    fleet_size: int | None = None,
    days: Literal["training", "test"] = "training",
    episode_calls: int = 1000,
) -> RedeploymentEnv:
    """A Gymnasium environment in which each step places a free unit or answers an offer of a move-up.

    Args:
        config: An `ems.toml` or its folder; by default `$EMS_CONFIG`, else `./ems.toml`.
        overrides: Each a `key=value`, as given to `ems run --set`.
        fleet_size: One of the config's; by default the largest.
        days: Where episodes come from. An episode of the test days is all of them, after the warm-up.
        episode_calls: The most calls in an episode of the training days.
    """
    service = load_published_service(load_config(config, overrides))
    if days not in ("training", "test"):
        raise InputError(f'days must be "training" or "test", not {days!r}.')
    return RedeploymentEnv(
        service.training(),
        fleet_size=fleet_size,
        episode_calls=episode_calls,
        trial=service.trial(replications=1) if days == "test" else None,
    )


def evaluate_policy(
    place: Place,
    config: Path | str | None = None,
    *,
    overrides: Sequence[str] = (),
    move_up: MoveUp | None = None,
    name: str = "custom",
    fleet_size: int | None = None,
) -> Evaluation:
    """Replay the test days under your policy, on the calls that the published policies met.

    Args:
        place: Given a `View`, returns the id of the station for `view.unit`.
        config: An `ems.toml` or its folder; by default `$EMS_CONFIG`, else `./ems.toml`.
        overrides: Each a `key=value`, as given to `ems run --set`.
        move_up: Given a `View`, returns `(unit_id, station_id)`, or None to move nobody.
        name: The policy's name in the results.
        fleet_size: One of the config's; by default each in turn.

    Returns:
        Two frames: `results`, and the paired `comparisons`. In each, `attrs["model"]` is the age of the
        published policies.
    """
    policy = PythonPolicy(place, move_up)
    return evaluate_beside_published(load_config(config, overrides), policy, name=name, fleet_size=fleet_size)
