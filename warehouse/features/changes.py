"""The rows by which a history must grow to end in the current values."""

from collections.abc import Mapping

from warehouse.schema import Table


def changes_query(history: Table, current: str, *, absent: Mapping[str, str], known: str) -> str:
    """The key, values and `known_at` of each row of the query `current` that differs from the latest kept.

    Args:
        history: Its key ends in `known_at`.
        current: Gives the rest of the key, and the values.
        absent: For each value, the SQL of what it is where there is no row. A key that has gone gets that.
        known: The SQL of when a change is known, which may use the key.
    """
    key = ", ".join(history.key[:-1])
    now, before = (
        {name: f"coalesce({rows}.{name}, {default})" for name, default in absent.items()}
        for rows in ("present", "latest")
    )
    # A change comes after the row it replaces even if the clock was set back, or the lag shortened.
    return f"""
        WITH present AS ({current}), latest AS (
            SELECT {key}, {", ".join(f"arg_max_null({name}, known_at) AS {name}" for name in absent)},
                epoch_us(max(known_at)) AS since
            FROM {history.name} GROUP BY {key})
        SELECT {key}, {", ".join(f"{sql} AS {name}" for name, sql in now.items())},
            make_timestamptz(greatest({known}, latest.since + 1)) AS known_at
        FROM present FULL JOIN latest USING ({key})
        WHERE {" OR ".join(f"{now[name]} IS DISTINCT FROM {before[name]}" for name in absent)}
        ORDER BY {key}"""
