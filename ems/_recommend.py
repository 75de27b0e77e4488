"""Live advice, from a warehouse that stays loaded between calls."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from ems._config import locate_config
from models.recommend.answer import Recommendation
from models.recommend.state import read_state
from pipelines.serving.recommend import Recommender

_recommender = lru_cache(maxsize=4)(Recommender)


def recommend(
    state: dict[str, Any],
    config: Path | str | None = None,
    *,
    overrides: Sequence[str] = (),
    policy: str | None = None,
) -> Recommendation:
    """The ranked stations for each free unit, and any move-ups, as `ems recommend --format json` gives them.

    The first call reads the warehouse. Later ones do so only when a run has published since.

    Args:
        state: The time and the units, as `ems recommend --example` shows. A time may be a `datetime`.
        config: An `ems.toml` or its folder; by default `$EMS_CONFIG`, else `./ems.toml`.
        overrides: Each a `key=value`, as given to `ems run --set`.
        policy: By default the recommended one of `policy_results` at the nearest fleet size.
    """
    return _recommender(locate_config(config, overrides)).recommend(read_state(state), policy)
