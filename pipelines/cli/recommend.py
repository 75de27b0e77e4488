"""`ems recommend`: a state from a JSON file, and the advice as text or JSON."""

import json
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ems_features.errors import InputError
from models.recommend.state import read_state
from pipelines.cli.output import age_text
from pipelines.config.file import ConfigFile

if TYPE_CHECKING:
    from models.recommend.answer import Placement, Recommendation, StationFigures
    from pipelines.serving.recommend import Recommender

_FIGURES = ("Station", "Drive", "Units", "Calls", "Gain")


def print_example(config_file: ConfigFile, policy: str | None) -> None:
    """Print a valid fleet state for the region as JSON, with one unit on each line."""
    state = _recommender(config_file).example(policy)
    units = ",\n".join(f"    {json.dumps(unit)}" for unit in state.pop("units"))
    print("{", *(f'  "{key}": {json.dumps(value)},' for key, value in state.items()), sep="\n")
    print(f'  "units": [\n{units}\n  ]\n}}')


def print_advice(config_file: ConfigFile, path: Path, policy: str | None, *, as_json: bool, top: int) -> None:
    """Print the advice for the state in the file `path`, or on stdin for `-`. Text shows `top` stations."""
    state = read_state(_read_json(path))
    advice = _recommender(config_file).recommend(state, policy)
    print(json.dumps(advice, indent=2) if as_json else "\n".join(_lines(advice, top)))


def _recommender(config_file: ConfigFile) -> "Recommender":
    """Imported late, so that a malformed state is refused at once."""
    from pipelines.serving.recommend import Recommender

    return Recommender(config_file)


def _read_json(path: Path) -> Any:
    is_piped = str(path) == "-"
    name = "The standard input" if is_piped else str(path)
    try:
        return json.loads(
            sys.stdin.buffer.read() if is_piped else path.read_bytes(),
            object_pairs_hook=_object_without_repeats,
        )
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror}. `ems recommend --example` prints a state."
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"{name} is not UTF-8 text. Save it as UTF-8.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON: {error}.") from None


def _object_without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise ValueError(f"an object has the key `{key}` twice")
    return dict(pairs)


def _lines(advice: "Recommendation", top: int) -> Iterator[str]:
    for placement in advice["placements"]:
        yield from _placement_lines(placement, top)
    for move in advice["move_ups"]:
        origin, destination = move["origin"], move["destination"]
        yield f"Move {move['unit_id']} from {origin['name']} to {destination['name']}. {move['reason']}"
        yield from _table(("", *_FIGURES), [("from", *_cells(origin)), ("to", *_cells(destination))])
        yield ""
    yield from (f"Note: {note}" for note in advice["notes"])
    yield from [""] * bool(advice["notes"])
    yield from _legend(advice)


def _placement_lines(placement: "Placement", top: int) -> Iterator[str]:
    stations = placement["stations"]
    yield f"Send {placement['unit_id']} to {stations[0]['name']}."
    rows = [(str(station["rank"]), *_cells(station), f"{station['score']:.4g}") for station in stations[:top]]
    yield from _table(("Rank", *_FIGURES, "Score"), rows)
    if len(stations) > top:
        yield f"  And {len(stations) - top} more; see --top."
    if placement["full_stations"]:
        yield f"  Full: {', '.join(placement['full_stations'])}."
    yield ""


def _cells(station: "StationFigures") -> tuple[str, ...]:
    minutes, seconds = divmod(round(station["drive_s"]), 60)
    gain = "" if station["gain_s"] is None else f"{station['gain_s']:.1f} s"
    return (
        station["name"],
        f"{minutes}:{seconds:02}",
        str(station["posted"]),
        f"{station['expected_calls']:.2f}",
        gain,
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Names go to the left and figures to the right. An empty column is left out."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    padded = [
        [(cell.ljust if column[0] == "Station" else cell.rjust)(max(map(len, column))) for cell in column]
        for column in columns
    ]
    return ("  " + "  ".join(cells) for cells in zip(*padded, strict=True))


def _legend(advice: "Recommendation") -> Iterator[str]:
    policy, forecast = advice["policy"], advice["forecasts"][0]
    yield f"Time    {advice['time']}"
    yield (
        f"Policy  {policy['name']} for {policy['fleet_size']} units: on the simulated test days, a mean "
        f"response of {policy['mean_response_s']:.0f} s and {policy['on_time_share']:.1%} on time"
    )
    yield f"Model   {age_text(advice['model'], 'calls')}"
    if not (advice["placements"] or advice["move_ups"]):
        return
    source = f"as issued at {forecast['issued_at']}" if forecast["issued_at"] else "the usual week"
    yield "Drive   minutes and seconds to the station"
    yield "Units   at the station or heading for it"
    yield f"Calls   expected in its area in this half hour, from {forecast['source']} ({source})"
    if policy["gain_meaning"]:
        yield f"Gain    {policy['gain_meaning']}"
    if advice["placements"]:
        yield f"Score   {policy['score_meaning']}; of equals, the nearest station wins"
