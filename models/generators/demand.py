"""The generators by name, and the calls that `DemandSettings` asks for."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ems_features.errors import InputError
from ems_features.zones import zone_ids
from models.generators import gaussian_profile, sampling
from models.generators.history import Generator, History
from models.generators.settings import DemandSettings, Source

GENERATORS: dict[Source, Callable[[History, DemandSettings], Generator]] = {
    "gaussian_profile": lambda history, settings: gaussian_profile.fit(history),
    "pooled": lambda history, settings: sampling.pooled(history),
    "poisson_grid": lambda history, settings: sampling.poisson_grid(history, settings.grid_cell_m),
    "forecast": lambda history, settings: sampling.forecast(history),
}

_INHERITED = ["priority", "priority_rank", "is_critical"]


def calls_to_simulate(
    history: History,
    recorded: pd.DataFrame,
    test_slots: pd.DatetimeIndex,
    settings: DemandSettings,
    *,
    seed: int,
) -> pd.DataFrame:
    """Rows like `recorded`, which spans the training and test days. Generated calls record no times."""
    is_test, parts = recorded["received_at"] >= test_slots[0], []
    for key, source, slots, real in (
        ("training", settings.training, history.slots, recorded[~is_test]),
        ("evaluation", settings.evaluation, test_slots, recorded[is_test]),
    ):
        rng, scale = np.random.default_rng([seed, *key.encode()]), settings.scale
        kept = real[(rng.random(len(real)) < scale) & (source == "recorded")]
        if source == "recorded":
            source, scale = "pooled", max(scale - 1, 0)
        drawn = GENERATORS[source](history, settings)(slots, scale, rng)
        if kept.empty and drawn.empty:
            raise InputError(f"demand.scale = {settings.scale:g} leaves no calls for {key}. Raise it.")
        parts += [kept, _as_calls(drawn, history, f"generated-{key}-")]
    calls = pd.concat([part for part in parts if len(part)]).reindex(columns=recorded.columns)
    return calls.sort_values(["received_at", "call_id"], ignore_index=True)


def _as_calls(drawn: pd.DataFrame, history: History, prefix: str) -> pd.DataFrame:
    drawn = drawn.sort_values("received_at", kind="stable", ignore_index=True)
    like = history.calls[_INHERITED].iloc[drawn["like"]].reset_index(drop=True)
    return like.join(drawn[["received_at", "lon", "lat"]]).assign(
        call_id=[f"{prefix}{number}" for number in range(1, len(drawn) + 1)],
        zone_id=zone_ids(drawn["lon"], drawn["lat"], history.resolution),
    )
