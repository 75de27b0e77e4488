"""What `ems check` warns of, the daily job does too, though it trains nothing."""

import json

import pandas as pd
import pytest


@pytest.mark.slow
def test_stray_dates_thin_days_and_far_stations(ems, region):
    def export(day, calls=60):
        times = pd.date_range(f"{day} 00:10", f"{day} 23:50", periods=calls).floor("s")
        region.export(f"{day}.csv", *(f"{day}-{n},M1,{at},-86.7{n},36.1{n}" for n, at in enumerate(times)))

    (region.folder / "stations.csv").write_text("name,lon,lat\nFar,-80,36\n")
    with (region.folder / "ems.toml").open("a") as config:
        config.write('[stations]\npath = "stations.csv"\n[evaluation]\ntrain_days = 7\ntest_days = 2\n')
    for day in range(1, 10):
        export(f"2024-03-{day:02}")
    first = ems("run", "-c", region.folder)
    assert "evaluation_days" in first.computed
    assert "lie weeks" not in first.out
    assert "far fewer" not in first.out

    export("2024-03-10", calls=8)
    export("2024-03-11")
    export("2014-03-11", calls=1)
    daily = ems("run", "-c", region.folder, "--job=daily")
    assert "evaluation_days" not in daily.computed
    checked = json.loads(ems("check", "-c", region.folder, "--format=json").out)
    warnings = {warning["code"]: warning["message"] for warning in checked["warnings"]}
    assert warnings.keys() == {"stray_dates", "thin_days", "far_from_stations"}
    assert warnings["stray_dates"] in daily.out
    assert warnings["far_from_stations"] in daily.out
    assert "far fewer calls than the others, first 2024-03-10" in warnings["thin_days"]
    assert "far fewer calls than the others, first 2024-03-10" in daily.out
