"""Simulated beside recorded response."""

from collections.abc import Callable

import numpy as np
import pandas as pd

_TIMES_OF_DAY = ("00-06", "06-12", "12-18", "18-24")


def compare_with_records(calls: pd.DataFrame) -> pd.DataFrame:
    """Mean, median and 90th percentile, for all calls, by priority and by time of day.

    `calls` has a row for each replication of each call that has a recorded response, with `call_id`,
    `priority`, local `hour`, `response_s` and `recorded_response_s`.
    """
    statistics: dict[str, Callable[[pd.Series], float]] = {
        "mean": pd.Series.mean,
        "median": pd.Series.median,
        "p90": lambda values: values.quantile(0.9),
    }
    rows = []
    for grouping, labels in groupings(calls).items():
        for label, own in calls.groupby(labels):
            recorded_s = own.drop_duplicates("call_id")["recorded_response_s"]
            row = {"breakdown": grouping, "category": label, "calls": len(recorded_s)}
            for name, statistic in statistics.items():
                row |= {
                    f"simulated_{name}_s": statistic(own["response_s"]),
                    f"recorded_{name}_s": statistic(recorded_s),
                }
            rows.append(row)
    return pd.DataFrame(rows)


def groupings(calls: pd.DataFrame) -> dict[str, pd.Series]:
    """For each breakdown, the category of each call."""
    return {
        "all": pd.Series("all", index=calls.index),
        "priority": calls["priority"].fillna("none"),
        "time_of_day": pd.Series(np.array(_TIMES_OF_DAY)[calls["hour"] // 6], index=calls.index),
    }
