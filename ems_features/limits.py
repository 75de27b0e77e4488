"""How large an input may be. Each limit is far above real use: it turns a hang or a crash into a message."""

from ems_features.errors import InputError

MAX_UNPACKED_BYTES = 20 * 10**9
MAX_PACKING_RATIO = 100
"""Real tables shrink to a fifth or a twentieth."""
ALWAYS_UNPACKED_BYTES = 250 * 10**6
"""Up to this size, any ratio will do."""
MAX_ARCHIVE_MEMBERS = 50_000
MAX_ARCHIVE_DEPTH = 3
MAX_LINE_BYTES = 4 * 10**6
MAX_COLUMNS = 5_000
MAX_JSON_BYTES = 10**9
MAX_CELLS = 100_000_000
"""Of a sheet or a JSON file, which are held whole, with their empty cells."""
MAX_ZONES = 100_000
MAX_REGION_KM = 2_500
"""From corner to corner of the roads."""


def check_limit(amount: float, limit: float, *, what: str, unit: str, remedy: str) -> None:
    """Refuse an amount that is past its limit."""
    if amount > limit:
        raise InputError(f"{what} is past the limit of {limit:,.0f} {unit}. {remedy}.")
