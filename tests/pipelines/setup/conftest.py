import json
import tomllib

import numpy as np
import pandas as pd
import pytest

# Calls by hour of the day, fewest at about four in the morning.
RHYTHM = 1 + 0.45 * np.cos((np.arange(24) - 16) * np.pi / 12)


@pytest.fixture
def make_calls():
    """Invented calls around Denver, with their local times."""

    def make(count=200, days=10, start="2024-03-14", seed=0, rhythm=RHYTHM):
        rng = np.random.default_rng(seed)
        hours = rng.integers(days, size=count) * 24 + rng.choice(24, count, p=rhythm / np.sum(rhythm))
        seconds = np.sort(hours * 3600 + rng.integers(3600, size=count))
        return pd.DataFrame(
            {
                "at": pd.Timestamp(start) + pd.to_timedelta(seconds, unit="s"),
                "lon": rng.normal(-104.98, 0.03, count).round(5),
                "lat": rng.normal(39.74, 0.03, count).round(5),
            }
        )

    return make


@pytest.fixture
def init(ems, tmp_path):
    """`ems init` on these columns; returns the config's values, its text and the command's exit."""

    def call(columns, *options, timezone="America/Denver", source="calls"):
        pd.DataFrame(columns).to_csv(tmp_path / "rows.csv", index=False)
        zone = ["--timezone", timezone] if timezone else []
        done = ems("init", tmp_path, f"--{source}", tmp_path / "rows.csv", *zone, *options)
        text = (tmp_path / "ems.toml").read_text() if done.code == 0 else ""
        return tomllib.loads(text), text, done

    return call


@pytest.fixture
def check(ems, tmp_path):
    def call(*overrides, code=0):
        done = ems("check", "-c", tmp_path, "--format=json", *(f"--set={line}" for line in overrides))
        assert done.code == code, done
        return json.loads(done.out)

    return call
