"""Plotly figures, as the JSON that plotly.js draws. `page/charts.js` adds the style that they share."""

import html
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from models.intervals import Estimate
from pipelines.report import wording as say

# Okabe and Ito's colours, which stay apart under every common kind of colour blindness.
BLUE, ORANGE, GREEN, PINK = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
SLATE, PALE = "#566573", "#c3cad1"
HOURS = {"tickvals": [0, 6, 12, 18, 23], "ticktext": ["00:00", "06:00", "12:00", "18:00", "23:00"]}
_STYLES = ((BLUE, "solid"), (ORANGE, "dash"), (GREEN, "dot"), (PINK, "dashdot"), (SLATE, "longdash"))
_LABEL_WIDTH = 25

Figure: TypeAlias = dict[str, Any]


def line(name: str, x: Iterable[Any], y: Iterable[float], colour: str, *, dash: str = "solid") -> Figure:
    """A line trace. In the colour `PALE`, it is thin and left out of the legend."""
    places = list(x)
    return {
        "name": _literal(name),
        "x": places,
        "y": _numbers(y),
        "mode": "lines+markers" if len(places) <= 12 else "lines",
        "line": {"color": colour, "dash": dash, "width": 1.2 if colour == PALE else 2.5},
        "marker": {"size": 4 if colour == PALE else 7},
        "showlegend": colour != PALE,
    }


def distinct_lines(series: Mapping[str, pd.Series]) -> list[Figure]:
    """A line for each series, against its index, told apart by dashes as well as colour."""
    return [
        line(name, values.index.tolist(), values, colour, dash=dash)
        for (name, values), (colour, dash) in zip(series.items(), cycle(_STYLES))
    ]


def dots(name: str, x: Iterable[float], y: Iterable[float], labels: Iterable[str]) -> Figure:
    """A scatter trace, with each point's label shown on hovering."""
    return {
        "name": name,
        "x": _numbers(x),
        "y": _numbers(y),
        "mode": "markers",
        "marker": {"color": BLUE, "size": 8, "opacity": 0.75},
        "hovertext": [_literal(label) for label in labels],
        "hoverinfo": "x+y+text",
    }


def band(x: Sequence[Any], estimates: Sequence[Estimate]) -> Figure:
    """A shaded trace between the ends of the estimates' intervals."""
    known = [(at, each) for at, each in zip(x, estimates, strict=True) if np.isfinite(each.low)]
    outline = [(at, each.low) for at, each in known] + [(at, each.high) for at, each in reversed(known)]
    return {
        "name": "Likely range",
        "x": [at for at, _ in outline],
        "y": _numbers(value for _, value in outline),
        "mode": "none",
        "fill": "toself",
        "fillcolor": "rgba(0, 114, 178, 0.16)",
        "hoverinfo": "skip",
    }


def lines(traces: Sequence[Figure], x_title: str, y_title: str, **layout: Any) -> Figure:
    """A figure of these traces. The options `x` and `y` add to the axes, and the others to the layout."""
    axes = {
        "xaxis": {"title": {"text": x_title}, "showgrid": False, "zeroline": False, **layout.pop("x", {})},
        "yaxis": {"title": {"text": y_title}, **layout.pop("y", {})},
    }
    return {"data": traces, "layout": {"height": 330, "showlegend": True, **axes, **layout}}


def bars(labels: Iterable[str], series: Mapping[str, Iterable[float]], title: str) -> Figure:
    """A figure with one or two horizontal bars for each label; the last series is the one in colour."""
    names = list(labels)
    traces = [
        {
            "type": "bar",
            "orientation": "h",
            "name": _literal(name),
            "x": _numbers(values),
            "marker": {"color": colour},
            "hoverinfo": "x+name",
        }
        for (name, values), colour in zip(series.items(), ["#a5afb8", BLUE][-len(series) :], strict=True)
    ]
    return {"data": traces, "layout": _by_label(names, title) | {"showlegend": True, "bargap": 0.3}}


def ranges(
    labels: Sequence[str], estimates: Sequence[Estimate], title: str, *, is_change: bool = True
) -> Figure:
    """A figure with a dot and an interval for each label. A change whose interval spans zero is hollow."""
    is_solid = [say.is_clear(each) or not is_change for each in estimates]
    trace = {
        "mode": "markers",
        "x": _numbers(each.value for each in estimates),
        "y": list(range(len(labels))),
        "error_x": {
            "array": _numbers(each.high - each.value for each in estimates),
            "arrayminus": _numbers(each.value - each.low for each in estimates),
            "color": SLATE,
            "thickness": 1.5,
            "width": 0,
        },
        "marker": {
            "size": 9,
            "color": [
                (ORANGE if is_change and each.value > 0 else BLUE) if solid else "#ffffff"
                for each, solid in zip(estimates, is_solid, strict=True)
            ],
            "line": {"color": SLATE, "width": [0 if solid else 1.5 for solid in is_solid]},
        },
        "hovertext": [
            f"{_literal(label)}<br>{'<br>'.join(say.cell(each))}"
            for label, each in zip(labels, estimates, strict=True)
        ],
        "hoverinfo": "text",
    }
    return {"data": [trace], "layout": _by_label(labels, title)}


def _by_label(labels: Sequence[str], title: str) -> Figure:
    # Rows are numbered, since Plotly would merge equal labels and read some as dates.
    wrapped = [textwrap.wrap(label, _LABEL_WIDTH, max_lines=3, placeholder="…") for label in labels]
    row_px = max(27, 15 * max(map(len, wrapped)) + 4)
    return {
        "height": max(190, 90 + row_px * len(labels)),
        "showlegend": False,
        "xaxis": {"title": {"text": title}, "rangemode": "tozero"},
        "yaxis": {
            "tickvals": list(range(len(labels))),
            "ticktext": ["<br>".join(map(_literal, parts)) for parts in wrapped],
            "range": [len(labels) - 0.5, -0.5],
            "showgrid": False,
            "zeroline": False,
        },
    }


def _literal(text: str) -> str:
    """Escape a label for Plotly, which reads HTML tags in it and knows only some entities."""
    return html.escape(text, quote=False)


def _numbers(values: Iterable[float]) -> list[float | None]:
    return [round(float(value), 3) if np.isfinite(value) else None for value in values]
