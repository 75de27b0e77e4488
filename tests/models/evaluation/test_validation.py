import pandas as pd
import pytest

from models.evaluation import gaps


def test_the_fit_counts_each_record_once_and_every_replication():
    calls = pd.DataFrame(
        {
            "call_id": ["a", "a", "b", "b"],
            "priority": ["red", "red", None, None],
            "hour": [5, 5, 18, 18],
            "response_s": [100, 200, 300, 800],
            "recorded_response_s": [400, 400, 600, 600],
        }
    )
    fit = gaps.compare_with_records(calls).set_index("category")
    assert list(fit.index) == ["all", "none", "red", "00-06", "18-24"]
    assert list(fit.loc["all"])[1:] == pytest.approx([2, 350, 500, 250, 500, 650, 580])
