"""Fitting several policies at once, on threads or on a cluster."""

from collections.abc import Callable, Sequence

from ems_features.progress import Progress, silent
from ems_features.workers import Workers
from models.learning.threads import thread_pool
from models.policies.method import Fit, Kind
from models.policies.registry import METHODS
from models.policies.settings import PolicySettings
from models.policies.training import Training


def names_to_fit(settings: PolicySettings) -> list[str]:
    """The policies asked for, and always today's practice, which fits nothing where it is not known."""
    wanted = settings.names or METHODS
    return [name for name, method in METHODS.items() if name in wanted or method.kind is Kind.TODAY]


def fit_policies(
    training: Training,
    names: Sequence[str],
    progress: Callable[[str], Progress],
    workers: Workers | None = None,
) -> dict[tuple[str, int], Fit]:
    """Fit the named policies. Returns the fits by policy and fleet size, in the order of `names`."""
    if workers and workers.is_remote:
        return _fit_remotely(training, names, progress("Training on the cluster"), workers)
    with thread_pool() as pool:
        # The slowest to fit are last in the registry, and so start first.
        pending = {name: pool.submit(_fit, training, name, progress) for name in reversed(names)}
        return {(name, size): fit for name in names for size, fit in pending[name].result().items()}


def _fit(training: Training, name: str, progress: Callable[[str], Progress]) -> dict[int, Fit]:
    return METHODS[name].fit(training, progress(name))


def _fit_remotely(
    training: Training, names: Sequence[str], progress: Progress, workers: Workers
) -> dict[tuple[str, int], Fit]:
    each_size = [(size,) for size in training.fleet_sizes]
    parts = [
        (name, sizes)
        for name in reversed(names)
        for sizes in (each_size if METHODS[name].fits_sizes_in_parallel else [training.fleet_sizes])
    ]
    fits: dict[str, dict[int, Fit]] = {name: {} for name in names}
    for number, fitted in enumerate(workers.map(_fit_part, parts, training)):
        fits[parts[number][0]] |= fitted
        progress(number + 1, len(parts))
    return {(name, size): fit for name in names for size, fit in fits[name].items()}


def _fit_part(training: Training, part: tuple[str, tuple[int, ...]]) -> dict[int, Fit]:
    name, sizes = part
    return METHODS[name].fit(training.for_sizes(*sizes), silent)
