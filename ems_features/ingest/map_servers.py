"""Asking Nominatim and Overpass through OSMnx: politely, and not for ever."""

import os
import re
import socket
import sys
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, TypeVar

import osmnx
import requests
import shapely
from osmnx import _overpass
from osmnx._errors import InsufficientResponseError

from ems_features.errors import InputError

_Answer = TypeVar("_Answer")

_ATTEMPTS = 4
_FIRST_PAUSE_S = 15
_MAX_PAUSE_S = 300
_TIMEOUT_S = 180
_MAX_TOTAL_S = 1800
_BUSY_STATUSES = (429, 502, 503, 504)
OTHER_WAY = "download an .osm.pbf extract of the region and give it with --roads"


class _BusyError(Exception):
    """A failure that may pass."""

    def __init__(self, cause: str, pause_s: float = 0) -> None:
        super().__init__(cause)
        self.pause_s = pause_s


class MapServers:
    """The two servers, for the length of one download. Open it with `map_servers`."""

    def __init__(self) -> None:
        """Start the clock."""
        self._deadline = time.monotonic() + _MAX_TOTAL_S

    def boundary(self, name: str) -> tuple[str, shapely.Geometry]:
        """Return the full name and the outline of the best match that has an outline."""
        found = self._patiently("Nominatim", lambda: _geocode(name))
        return str(found["display_name"].iloc[0]), found.geometry.iloc[0]

    def elements(self, query: str) -> list[dict[str, Any]]:
        """Return the whole answer to an Overpass query."""
        return self._patiently("Overpass", lambda: self._ask_overpass(query))

    def _ask_overpass(self, query: str) -> list[dict[str, Any]]:
        self._pause(_seconds_to_free_slot(), "Overpass has no free slot")
        answer = _overpass._overpass_request(OrderedDict(data=query))
        # A query that is cut off still has status 200, and a part of the elements.
        if "error" in (remark := answer.get("remark", "")):
            raise _BusyError(remark)
        return list(answer["elements"])

    def _patiently(self, server: str, ask: Callable[[], _Answer]) -> _Answer:
        attempt = 0
        while True:
            try:
                return ask()
            except _BusyError as error:
                cause, pause_s = str(error), error.pause_s
            except requests.Timeout:
                cause, pause_s = f"no answer in {_TIMEOUT_S} s", 0
            except requests.exceptions.ChunkedEncodingError:
                cause, pause_s = "the answer broke off", 0
            except requests.RequestException as error:
                cause = str(error) if isinstance(error, requests.HTTPError) else "it cannot be reached"
                raise _failure(server, cause) from error
            except (ValueError, KeyError, TypeError) as error:
                raise _failure(server, "its answer is not the data asked for") from error
            attempt += 1
            if attempt == _ATTEMPTS:
                raise _failure(server, f"{cause}, in each of {_ATTEMPTS} attempts")
            self._pause(max(pause_s, _FIRST_PAUSE_S * 2 ** (attempt - 1)), f"{server} is busy ({cause})")

    def _pause(self, seconds: float, reason: str) -> None:
        if seconds > _MAX_PAUSE_S:
            raise InputError(f"{reason}, and asks for a wait of {seconds:,.0f} s. Try later, or {OTHER_WAY}.")
        if time.monotonic() + seconds > self._deadline:
            raise InputError(
                f"The download has passed {_MAX_TOTAL_S // 60} minutes. Try later, or {OTHER_WAY}."
            )
        if seconds:
            print(f"{reason}; waiting {seconds:.0f} s.", file=sys.stderr)
            time.sleep(seconds)


@contextmanager
def map_servers() -> Iterator[MapServers]:
    """Set OSMnx up for a download, and afterwards put back all that it shares with the process."""
    settings = osmnx.settings
    agent = f"ems-features/{version('ems-features')} (OSMnx {osmnx.__version__})"
    ours = {
        "nominatim_url": os.environ.get("EMS_NOMINATIM_URL") or settings.nominatim_url,
        "overpass_url": (os.environ.get("EMS_OVERPASS_URL") or settings.overpass_url).removesuffix(
            "/interpreter"
        ),
        "http_user_agent": agent,
        "http_referer": agent,
        "use_cache": False,
        "log_file": False,
        "doh_url_template": None,  # or a failed look-up of the server's name would go to a third party
        "requests_timeout": _TIMEOUT_S,
        # OSMnx would wait for a slot, and retry a refusal, without end.
        "overpass_rate_limit": False,
        "requests_kwargs": {**settings.requests_kwargs, "hooks": {"response": _raise_for_status}},
    }
    theirs, resolver = {key: getattr(settings, key) for key in ours}, socket.getaddrinfo
    vars(settings).update(ours)
    try:
        yield MapServers()
    finally:
        vars(settings).update(theirs)
        socket.getaddrinfo = resolver  # OSMnx replaces it, to pin Overpass to one address


def _geocode(name: str) -> Any:
    try:
        return osmnx.geocode_to_gdf(name)
    except InsufficientResponseError as error:
        if error.__cause__:  # the answer was not JSON
            raise
        problem = "knows no place"
    except TypeError:
        problem = "has only a point, and no boundary, for"
    raise InputError(
        f"OpenStreetMap {problem} {name!r}. Name a city or county with its country, "
        f'as in "Vaduz, Liechtenstein", or {OTHER_WAY}.'
    )


def _seconds_to_free_slot() -> int:
    """Read Overpass's status page, which some servers do not have."""
    settings = osmnx.settings
    try:
        page = requests.get(
            f"{settings.overpass_url.rstrip('/')}/status",
            headers={"User-Agent": settings.http_user_agent},
            timeout=30,
        ).text
    except requests.RequestException:
        return 0
    waits = [int(seconds) for seconds in re.findall(r"Slot available after: \S+ in (-?\d+) seconds", page)]
    return 0 if not waits or re.search(r"[1-9]\d* slots? available now", page) else max(min(waits), 0) + 1


def _raise_for_status(response: requests.Response, **_: Any) -> None:
    cause = f"status {response.status_code} {response.reason}"
    if response.status_code in _BUSY_STATUSES:
        retry_after = response.headers.get("Retry-After", "")
        raise _BusyError(cause, int(retry_after) if retry_after.isdecimal() else 0)
    if not response.ok:
        raise requests.HTTPError(cause)


def _failure(server: str, cause: str) -> InputError:
    return InputError(
        f"The download from {server} failed: {cause}. Check the connection and try later, name another "
        f"server in EMS_{server.upper()}_URL, or {OTHER_WAY}."
    )
