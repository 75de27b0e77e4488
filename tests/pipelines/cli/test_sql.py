import json

import pytest

from warehouse.store import Store

AWKWARD = """
    SELECT TIMESTAMPTZ '2024-07-01 07:00:00-05' AS at, DATE '2024-07-01' AS day, NULL AS nothing,
           'POINT (-86.5 36.25)'::GEOMETRY AS geometry, 'a, "b"' AS text, true AS flag, [1.5, 2] AS list,
           INTERVAL 90 SECOND AS wait, 0.25 AS share, sum(n) AS total
    FROM (VALUES (9223372036854775807), (2)) AS big(n)
"""


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("region")
    store = Store(folder / "store")
    store.prepare()
    store.publish()
    (folder / "ems.toml").write_text('timezone = "UTC"')
    return folder / "ems.toml"


@pytest.fixture
def sql(ems, config):
    return lambda query, output_format: ems("sql", query, "--format", output_format, "-c", config)


def test_json(sql):
    assert json.loads(sql(AWKWARD, "json").out) == [
        {
            "at": "2024-07-01T12:00:00+00:00",
            "day": "2024-07-01",
            "nothing": None,
            "geometry": "POINT (-86.5 36.25)",
            "text": 'a, "b"',
            "flag": True,
            "list": [1.5, 2],
            "wait": "00:01:30",
            "share": 0.25,
            "total": 2**63 + 1,
        }
    ]


def test_csv(sql):
    assert sql(AWKWARD, "csv").out.splitlines() == [
        "at,day,nothing,geometry,text,flag,list,wait,share,total",
        '2024-07-01T12:00:00+00:00,2024-07-01,,POINT (-86.5 36.25),"a, ""b""",true,"[1.5, 2]",00:01:30,0.25,'
        "9223372036854775809",
    ]


def test_csv_text_is_no_formula_and_numbers_stay_numbers(sql):
    found = sql("""SELECT '=1+1' AS "@a", -5 AS b, -0.25 AS c, '-123' AS d, -1e-9::DOUBLE AS e""", "csv")
    assert found.out == "'@a,b,c,d,e\n'=1+1,-5,-0.25,-123,-1e-09\n"
    assert json.loads(sql("SELECT '=1+1' AS a", "json").out) == [{"a": "=1+1"}]


def test_table(sql):
    shown = sql(AWKWARD, "table").out
    for text in ("2024-07-01 12:00:00+00", "NULL", "POINT (-86.5 36.25)", "9223372036854775809"):
        assert text in shown


def test_json_has_no_nan_and_loses_no_column(sql):
    found = sql("SELECT 'nan'::DOUBLE AS a, 2 AS a, 3 AS a_1", "json")
    assert json.loads(found.out) == [{"a": None, "a_2": 2, "a_1": 3}]


def test_no_rows(sql):
    assert json.loads(sql("SELECT call_id FROM calls", "json").out) == []
    assert sql("SELECT call_id FROM calls", "csv").out == "call_id\n"


@pytest.mark.parametrize("rows", [20_000, 20_001])
def test_long_results_are_whole_and_in_order(sql, rows):
    found = sql(f"SELECT range AS n FROM range({rows}) ORDER BY n DESC", "csv")
    assert found.out.split() == ["n", *map(str, reversed(range(rows)))]


def test_statements_about_the_warehouse(sql):
    assert {"name": "calls"} in json.loads(sql("SHOW TABLES", "json").out)
    assert "call_id,VARCHAR" in sql("DESCRIBE calls", "csv").out


@pytest.mark.parametrize("output_format", ["table", "csv", "json"])
@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("SELEC 1", "syntax error"),
        ("FROM callz", "callz"),
        ("SELECT ('x' || range)::INTEGER FROM range(3)", "Could not convert"),
        ("DELETE FROM calls", "read-only"),
    ],
)
def test_a_bad_query_exits_2_and_prints_no_result(sql, query, cause, output_format):
    found = sql(query, output_format)
    assert (found.code, found.out) == (2, "")
    assert cause in found.err


def test_before_any_run(ems, config, tmp_path):
    found = ems("sql", "SELECT 1", "-c", config, "--set", f"store={tmp_path / 'none'}")
    assert found.code == 2
    assert "Run `ems run` first" in found.err
    assert not (tmp_path / "none").exists()
