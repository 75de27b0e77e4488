"""Fitting several policies at once. The engine releases the GIL, so threads use all the cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from ems_features.cores import usable_cores
from ems_features.progress import Progress
from models.policies.method import Fit
from models.policies.registry import METHODS
from models.policies.training import Training


def fit_policies(
    training: Training, names: Sequence[str], progress: Callable[[str], Progress]
) -> dict[tuple[str, int], Fit]:
    """By policy and fleet size, in the order of `names`."""
    pool = ThreadPoolExecutor(min(usable_cores(), 4))
    try:
        # The slowest to fit are last in the registry, and so start first.
        pending = {name: pool.submit(_fit, training, name, progress) for name in reversed(names)}
        return {(name, size): fit for name in names for size, fit in pending[name].result().items()}
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _fit(training: Training, name: str, progress: Callable[[str], Progress]) -> dict[int, Fit]:
    return METHODS[name].fit(training, progress(name))
