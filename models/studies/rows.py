"""What the studies share: a row of results, and running their cases on threads with one progress bar."""

import threading
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, TypeAlias, TypeVar

import pandas as pd

from ems_features.progress import Progress
from models.evaluation.replay import compare, summarise
from models.learning.threads import thread_pool

Case = TypeVar("Case", bound=Hashable)
Result = TypeVar("Result")

Row: TypeAlias = dict[str, Any]
"""Labels, and figures of which most are an `Estimate`."""

_STEPS_PER_CASE = 100


def result_row(calls: pd.DataFrame, reference: pd.DataFrame, **labels: Any) -> Row:
    """The figures of a replay, and its paired change from another of the same calls."""
    figures = summarise(calls) | compare(calls, reference)
    driven_km = calls["driven_m"].mean() / 1000
    return labels | figures | {"is_reference": calls is reference, "driven_per_call_km": driven_km}


def run_cases(
    cases: Iterable[Case], work: Callable[[Case, Progress], Result], progress: Progress
) -> dict[Case, Result]:
    """Each distinct case once, in order. Training releases the GIL, so threads use all the cores."""
    steps, lock = dict.fromkeys(cases, 0), threading.Lock()

    def report(case: Case, done: int, total: int) -> None:
        with lock:
            steps[case] = max(steps[case], _STEPS_PER_CASE * done // total)
            progress(sum(steps.values()), _STEPS_PER_CASE * len(steps))

    def run(case: Case) -> Result:
        result = work(case, partial(report, case))
        report(case, 1, 1)
        return result

    with thread_pool() as pool:
        return dict(zip(steps, pool.map(run, list(steps)), strict=True))
