"""A time that is spread over columns for the year, month, day, hour and minute."""

import re

from ems_features.recognise.sample import Sample
from ems_features.recognise.words import Words, without_accents, words_of

_PARTS = {
    "year": "year|yr|yyyy|jahr|annee|ano|anio|anno|jaar|rok|年",
    "month": "month|mon|monat|mois|mes|mese|maand|miesiac|月",
    "day": "day(?: ?of ?month)?|tag|jour|dia|giorno|dag|dzien|日",
    "date": "date|datum|fecha|data|日期",
    "hour": "hour(?: ?of ?day)?|hr|stunde|heure|hora|ora|uur|godzina|时|時",
    "clock": "time|uhrzeit|zeit|tijd|时间|時刻",
    "minute": "minute|min|minuto|minuut|minuta|分",
    "second": "second|sec|sekunde|seconde|segundo|秒",
}
_LAYOUTS = (
    ("year", "month", "day", "clock"),
    ("year", "month", "day", "hour", "minute", "second"),
    ("year", "month", "day", "hour", "minute"),
    ("date", "hour", "minute"),
    ("year", "month", "day", "hour"),
)


def time_parts(sample: Sample) -> list[tuple[tuple[str, ...], Words]]:
    """Return the sets of columns whose names differ only in the part, the finest first, and their words."""
    events: dict[str, dict[str, str]] = {}
    for name in sample.texts:
        text = re.sub(r"[\W_]+", " ", without_accents(name)).strip().casefold()
        for part, words in _PARTS.items():
            for form in (rf"(.*?) ?(?:{words})", rf"(?:{words}) ?(.*)"):
                if match := re.fullmatch(form, text):
                    events.setdefault(match[1], {}).setdefault(part, name)
    return [
        (tuple(parts[part] for part in layout), words_of(event) | {"time"})
        for event, parts in events.items()
        for layout in _LAYOUTS
        if parts.keys() >= set(layout)
    ]
