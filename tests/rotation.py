"""Which long tests run. `EMS_LONG_TESTS=2/5` picks the second of five parts, and `1` picks all."""

import os
import re


def in_turn(cases):
    """Those of the cases that are in the chosen part."""
    chosen = os.environ.get("EMS_LONG_TESTS", "")
    if found := re.fullmatch(r"(\d+)/(\d+)", chosen):
        part, parts = map(int, found.groups())
        assert 1 <= part <= parts, f"EMS_LONG_TESTS={chosen} names no part"
        return cases[part - 1 :: parts]
    return cases if chosen else []
