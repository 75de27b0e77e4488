"""Each answer is checked against the tables without which DuckDB cannot run the query."""

import duckdb
import pytest

from warehouse.relations_read import relations_behind, relations_read

TABLES = ("a", "b", "c")
VIEWS = """
    CREATE VIEW "v AS w" ("n AS m") AS SELECT n FROM a JOIN main.b USING (n);
    CREATE VIEW outer_view AS FROM "v AS w", c;
    CREATE MACRO most(x) AS (SELECT max(n) + x FROM b);
    CREATE MACRO with_c(source) AS TABLE FROM query_table(source) JOIN c USING (n);
    CREATE MACRO nested(source) AS TABLE FROM with_c(source)
"""


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect() as connection:
        connection.execute(";".join([*(f"CREATE TABLE {name} AS SELECT 1 AS n" for name in TABLES), VIEWS]))
        yield connection


def is_needed(connection, table, sql):
    connection.execute(f"BEGIN; DROP TABLE {table}")
    try:
        connection.execute(sql).fetchall()
    except (duckdb.CatalogException, duckdb.BinderException):
        return True
    finally:
        connection.execute("ROLLBACK")
    return False


@pytest.mark.parametrize(
    "sql",
    [
        "FROM a, b",
        'FROM main.a JOIN memory.main."B" USING (n)',
        "FROM /* c */ A, (FROM b) -- JOIN c",
        "SELECT 'FROM b', extract(year FROM c) FROM (SELECT current_date AS c FROM a)",
        "SELECT (SELECT max(n) FROM b) FROM a WHERE EXISTS (FROM c)",
        "FROM a UNION ALL FROM b EXCEPT FROM c",
        "WITH b AS (FROM a) FROM B",
        "WITH b AS (FROM b) FROM b",
        "WITH b AS (FROM a) FROM b, main.b AS real",
        "WITH x AS (FROM b), b AS (FROM a) FROM x, b",
        "FROM (WITH b AS (FROM a) FROM b) AS x, b",
        "WITH RECURSIVE b AS (FROM a UNION ALL SELECT n + 1 FROM b WHERE n < 3) FROM b",
        "WITH RECURSIVE b AS (FROM b UNION ALL SELECT n + 1 FROM b WHERE n < 3) FROM b",
        "FROM outer_view",
        "SELECT most(1)",
        "FROM with_c('a')",
        "FROM nested(b)",
        "WITH a AS (FROM b) FROM with_c('a')",
        "FROM query('FROM a, c')",
        "FROM a PIVOT (count(*) FOR n IN (1))",
        "SUMMARIZE b",
    ],
)
def test_it_finds_just_the_tables_that_a_query_needs(connection, sql):
    connection.execute(sql).fetchall()
    needed = {table for table in TABLES if is_needed(connection, table, sql)}
    assert needed
    assert relations_read(connection, sql) & set(TABLES) == needed


@pytest.mark.parametrize("sql", ["FROM query_table(?)", "FROM with_c(chr(97))", "PIVOT a ON n"])
def test_what_cannot_be_told_counts_as_everything(connection, sql):
    assert relations_read(connection, sql) >= set(TABLES)


def test_a_view_has_the_views_behind_it_too(connection):
    assert relations_behind(connection, "outer_view") == {"outer_view", "v as w", *TABLES}
    assert relations_behind(connection, "a") == {"a"}
