import csv
import random

import duckdb
import numpy as np
import pandas as pd
import pytest

from ems_features.errors import InputError
from pipelines.cli.output import escape_formula, escape_formula_sql, write_csv

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t5", "\rx", " =1", "\n=1", "-", "-1@2024", "-1\n=2", "-inf"]
HARMLESS = ["", "a=b", "-123", "+420", "-86.50", "-86,5", " -.5 ", "-1e-9", "'=1", "2024-01-01", " a"]


def test_the_rule():
    assert [escape_formula(text) for text in FORMULAS] == [f"'{text}" for text in FORMULAS]
    assert [escape_formula(text) for text in HARMLESS] == HARMLESS


def test_sql_follows_the_same_rule():
    rng = random.Random(0)
    drawn = ["".join(rng.choices("=+-@\t\r\n 1.,e٣x", k=rng.randint(1, 5))) for _ in range(2000)]
    texts = [*FORMULAS, *HARMLESS, *drawn, None]
    found = duckdb.connect().execute(
        f"SELECT {escape_formula_sql('t')} FROM (SELECT unnest(?) AS t)", [texts]
    )
    assert [text for (text,) in found.fetchall()] == [escape_formula(text) for text in texts]


def test_a_frame_keeps_its_numbers_and_its_rows(tmp_path):
    frame = pd.DataFrame(
        {
            "=name": ["=1+1", "a\r=2", None],
            "kind": pd.Categorical(["@a", "b", None]),
            "mixed": [-1, "-x", np.nan],
            "count": pd.array([-3, None, 2**60 + 1], "Int64"),
            "single": np.array([-0.1, np.nan, 2], np.float32),
            "at": pd.to_datetime(["2024-07-01T12:00Z", None, None]),
        }
    )
    write_csv(frame, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=name", "kind", "mixed", "count", "single", "at"],
            ["'=1+1", "'@a", "-1", "-3", "-0.1", "2024-07-01 12:00:00+00:00"],
            ["a\r=2", "b", "'-x", "", "", ""],
            ["", "", "", str(2**60 + 1), "2.0", ""],
        ]
    assert frame["=name"][0] == "=1+1"


def test_no_rows_and_no_folder(tmp_path):
    write_csv(pd.DataFrame(columns=["a", "a"]), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == b"a,a\n"
    with pytest.raises(InputError, match="Cannot write"):
        write_csv(pd.DataFrame(), tmp_path / "missing" / "out.csv")
