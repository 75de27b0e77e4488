"""Which moment of a call the name of a time stands for."""

from ems_features.recognise.words import Words, known

TIME_WORDS = frozenset({"date", "time", "utc"})

# The first word that a name has decides. Of two columns, that with the higher score gets the role.
_BY_WORD = {
    "available": {"available_at": 3},
    "cleared": {"available_at": 2},
    "closed": {},
    "scene": {"on_scene_at": 3},
    "arrived": {"on_scene_at": 2},
    "enroute": {"en_route_at": 3},
    "dispatched": {"dispatched_at": 3},
    "notified": {"dispatched_at": 2},
    "received": {"received_at": 6},
    "call": {"received_at": 5},
    "alarm": {"received_at": 4, "dispatched_at": 1},
    "incident": {"received_at": 3},
    "created": {"received_at": 2},
    "response": {"en_route_at": 1, "received_at": 1},
}


def call_events(words: Words) -> dict[str, int]:
    """Score the roles that a time with this name could play. Their usual order decides among several."""
    if "aside" in words:
        return {}
    if words & {"hospital", "transport"}:
        return _around_hospital(words)
    if "left" in words:
        if "scene" in words:
            return {"left_scene_at": 3}
        return {"en_route_at": 2} if "station" in words else {"en_route_at": 1, "left_scene_at": 1}
    if words & {"station", "patient", "area"}:
        return {}
    if "dispatched" in words and "unit" not in words and words & {"notified", "received"}:
        return {"received_at": 4, "dispatched_at": 1}
    if {"call", "arrived"} <= words:
        return {"received_at": 2, "on_scene_at": 1}
    if {"enroute", "scene"} <= words:
        return {"en_route_at": 3}
    unnamed = {} if known(words) - TIME_WORDS else {"received_at": 1}
    return next((roles for word, roles in _BY_WORD.items() if word in words), unnamed)


def _around_hospital(words: Words) -> dict[str, int]:
    if words & {"available", "cleared"}:
        return {"available_at": 1}
    if "arrived" in words:
        return {"at_hospital_at": 3}
    if "closed" in words:
        return {"at_hospital_at": 1} if "transport" in words else {}
    if words & {"to", "enroute", "transport"}:
        return {"left_scene_at": 2}
    return {} if words & {"left", "notified", "call"} else {"at_hospital_at": 2}
