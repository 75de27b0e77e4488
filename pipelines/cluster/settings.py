"""The Dask cluster that a run sends its matching and policy runs to."""

import re

from pydantic import Field, field_validator

from ems_features.settings import Settings

_ADDRESS = re.compile(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[0-9a-fA-F:.]+\]):([0-9]{1,5})")


class DaskSettings(Settings):
    """No table depends on these, so changing them rebuilds nothing."""

    scheduler: str = ""
    """The scheduler's address, such as "tcp://10.0.0.5:8786". With none, all work is done in this process."""
    timeout_s: float = Field(default=10, gt=0)
    """How long to wait for a connection, and for a worker whenever there is none. A scheduler that then
    stays silent for three times as long ends the run."""

    @field_validator("scheduler")
    @classmethod
    def _is_address(cls, text: str) -> str:
        if text and not ((match := _ADDRESS.fullmatch(text)) and 0 < int(match[1]) < 2**16):
            raise ValueError('not an address; write it like "tcp://10.0.0.5:8786", or "" for no cluster')
        return text
