import numpy as np
import pandas as pd
import pytest
from scipy.stats import gaussian_kde

from models.road_priority.settings import PrioritySettings
from models.road_priority.task import kde_quantile, label_segments


@pytest.mark.parametrize("quantile", [0.5, 0.8, 0.999])
@pytest.mark.parametrize("count", [2, 10, 500])
def test_quantile_agrees_with_scipys_density(count, quantile):
    speeds = np.random.default_rng(count).gamma(4, 8, count)
    assert gaussian_kde(speeds).integrate_box_1d(-np.inf, kde_quantile(speeds, quantile)) == pytest.approx(
        quantile
    )


def test_quantile_between_two_distant_clusters():
    speeds = np.repeat([5.0, 150.0], [4000, 1001])
    assert gaussian_kde(speeds).integrate_box_1d(-np.inf, kde_quantile(speeds, 0.8)) == pytest.approx(0.8)


def test_a_low_quantile_is_never_a_negative_speed():
    assert kde_quantile(np.array([1.0, 2, 90]), 0.05) == 1


def test_a_label_needs_ten_passes_over_most_of_the_segment():
    passes = pd.DataFrame(
        {
            "segment_id": [2, 0] * 10,
            "driven_m": [100.0] * 19 + [20.0],
            "speed_kmh": [42.0, 20.0] * 10,
        }
    )
    labels = label_segments(pd.DataFrame({"length_m": [100.0] * 4}), passes, PrioritySettings())
    assert labels["observations"].tolist() == [9, 0, 10, 0]
    np.testing.assert_array_equal(labels["observed_priority_kmh"], [np.nan, np.nan, 42, np.nan])
