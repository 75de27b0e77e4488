"""NEMSIS elements, of versions 3 and 2, as the plain names that they stand for."""

import re

_NAMES = {
    "etimes01 e0502": "psap call time",
    "etimes02 e0503": "dispatch notified time",
    "etimes03 e0504": "unit dispatched time",
    "etimes04": "acknowledged time",
    "etimes05 e0505": "enroute time",
    "etimes06 e0506": "arrived scene time",
    "etimes07 e0507": "arrived patient time",
    "etimes08 etimes12 e0508": "transfer time",
    "etimes09 e0509": "left scene time",
    "etimes10": "landing area time",
    "etimes11 e0510": "arrived destination time",
    "etimes13 e0511": "available time",
    "etimes14 e0512": "cancelled time",
    "etimes15 e0513": "arrived home time",
    "etimes16": "completed time",
    "etimes17": "staging time",
    "esituation01 e0501": "onset time",
    "eresponse03 e0202": "incident number",
    "eresponse04 e0203": "response number",
    "erecord01 e0101": "id",
    "eresponse13 e0211": "vehicle number",
    "eresponse14 e0212": "callsign",
    "eresponse05 e0204": "type",
    "eresponse17 e0215": "vehicle location",
    "escene11 e0810": "scene location",
    "edisposition09 e2008": "destination location",
    "edisposition01 e2001": "destination name",
    "edisposition02 e2002": "destination code",
    "edispatch05": "priority",
}
_BY_ELEMENT = {element: name for elements, name in _NAMES.items() for element in elements.split()}
_ELEMENT = re.compile(r"(?<![a-z0-9])(e[a-z]+|e\d\d)[._ -]?(\d\d)(?!\d)")
_AXIS = re.compile(r"lat(?:itude)?|lon(?:g|gitude)?")


def nemsis_name(name: str) -> str | None:
    """Return the plain name of a column whose name holds an element's number, such as eTimes.06."""
    for match in _ELEMENT.finditer(name.lower()):
        if plain := _BY_ELEMENT.get(match[1] + match[2]):
            # Exports often split a GPS location into two columns.
            axis = _AXIS.search(name.lower()) if plain.endswith("location") else None
            return f"{plain} {axis[0]}" if axis else plain
    return None
