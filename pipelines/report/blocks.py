"""What a page is made of. Each block has a macro in `page/blocks.html`, which escapes all text."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias


@dataclass(frozen=True)
class Text:
    """A paragraph or a heading."""

    text: str
    style: str = ""
    """'heading', 'lead', 'small' or 'warning'."""


@dataclass(frozen=True)
class Bullets:
    """An unnumbered list."""

    items: Sequence[str]


class Cell(NamedTuple):
    """A figure, and its interval or another remark in smaller type."""

    text: str
    remark: str = ""


@dataclass(frozen=True)
class Grid:
    """A table. Its first `labels` columns hold words, and the others figures."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str | Cell]]
    caption: str = ""
    labels: int = 1
    marked_row: int | None = None


@dataclass(frozen=True)
class Chart:
    """A Plotly chart with a title and a caption."""

    title: str
    caption: str
    figure: dict[str, Any]
    """Plotly's JSON."""


class Shape(NamedTuple):
    """An SVG path on a map, with the text shown on hovering."""

    path: str
    colour: str
    hover: str = ""


class Pin(NamedTuple):
    """A circle on a map, in the units of `Basemap`. `label` is written inside it."""

    x: float
    y: float
    hover: str
    radius: float = 9
    colour: str = "#ffffff"
    label: str = ""


@dataclass(frozen=True)
class Map:
    """Shapes and pins on the region's roads, in the units of `Basemap`."""

    title: str
    caption: str
    legend: Sequence[tuple[str, str]] = ()
    """Colours and their meanings."""
    areas: Sequence[Shape] = ()
    lines: Sequence[Shape] = ()
    pins: Sequence[Pin] = ()


@dataclass(frozen=True)
class ReplayBlock:
    """An animation of one simulated day, with a map for each title."""

    titles: Sequence[str]
    stations: Sequence[Pin]
    legend: Sequence[tuple[str, str]]
    """Symbols and their meanings."""
    day: dict[str, Any]
    """What `page/replay.js` plays."""


@dataclass(frozen=True)
class Row:
    """Blocks side by side, where there is room."""

    blocks: Sequence["Block"]


@dataclass(frozen=True)
class Details:
    """Blocks that open on a click."""

    title: str
    blocks: Sequence["Block"]
    description: str = ""
    badge: str = ""


Block: TypeAlias = Text | Bullets | Grid | Chart | Map | ReplayBlock | Row | Details


@dataclass(frozen=True)
class Section:
    """A numbered part of the report. It is left out if it has no blocks."""

    anchor: str
    label: str
    """For the list of contents."""
    title: str
    blocks: Sequence[Block]
