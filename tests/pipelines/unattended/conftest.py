from datetime import date, timedelta

import pytest

from warehouse.snapshots import open_published

FIRST_DAY = date(2024, 3, 1)


class Region:
    """A service with nothing but a folder of daily exports."""

    def __init__(self, folder):
        self.folder, self.store, self.exports = folder, folder / "store", folder / "calls"
        self.link = self.store / "ems.duckdb"
        self.exports.mkdir(parents=True)
        (folder / "ems.toml").write_text(
            'timezone = "America/Chicago"\n[calls]\npath = "calls"\n[checks]\nmax_age_h = 0\n'
        )

    def export(self, name, *rows):
        (self.exports / name).write_text("\n".join(["call_id,unit_id,received_at,lon,lat", *rows, ""]))

    def export_day(self, number):
        """Ten calls."""
        day = FIRST_DAY + timedelta(days=number)
        self.export(f"{day}.csv", *(f"{number}-{n},M1,{day} {8 + n}:15,-86.7{n},36.1{n}" for n in range(10)))

    def query(self, sql):
        with open_published(self.store) as connection:
            return connection.execute(sql).fetchall()

    def call_count(self):
        return self.query("SELECT count(*) FROM calls")[0][0]


@pytest.fixture
def region(tmp_path):
    region = Region(tmp_path / "region")
    region.export_day(0)
    return region


@pytest.fixture
def run_calls(ems, region):
    """`ems run --select calls` on the region, with these overrides."""
    return lambda *overrides: ems(
        "run", "-c", region.folder, "--select=calls", *(f"--set={override}" for override in overrides)
    )
