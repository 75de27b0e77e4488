"""The kinds of input, each named as its section of the config, and what differs by kind.

This module imports nothing, so any command may use it without slowing its start.
"""

INPUT_KINDS = ("calls", "gps", "roads", "pois", "stations", "hospitals")
SETUP_ORDER = (*(kind for kind in INPUT_KINDS if kind != "pois"), "pois")
"""The order in which `ems init` writes the inputs and `ems check` lists them."""

TIME_ROLES = {"calls": "received_at", "gps": "time"}
"""The kinds to which files are added day by day, each with the role of the column that dates a row."""
