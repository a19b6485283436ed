"""Telling the kind of a source from its name. A new kind is a file, and a line in `_KINDS`."""

from collections.abc import Callable
from pathlib import Path

from edgehsi.errors import InputError
from edgehsi.runtime.genicam.device import SCHEME
from edgehsi.runtime.profile import STANDARD_INPUT, FlightProfile
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.sources.follow import Follow
from edgehsi.runtime.sources.genicam import GenICam
from edgehsi.runtime.sources.pipe import Pipe
from edgehsi.runtime.sources.recording import Recording
from edgehsi.runtime.sources.tcp import Tcp

# The first whose test passes is taken.
_KINDS: dict[Callable[[str, FlightProfile], Source], Callable[[str, FlightProfile], bool]] = {
    GenICam: lambda name, _: name.lower().startswith(SCHEME),
    Tcp: lambda name, _: name.lower().startswith("tcp://"),
    Pipe: lambda name, _: name == STANDARD_INPUT or Path(name).is_fifo(),
    Follow: lambda name, profile: profile.follow and "://" not in name,
    Recording: lambda name, _: "://" not in name,
}


def open_source(name: str, profile: FlightProfile) -> Source:
    """The source that a name and a profile describe. Nothing is read from it yet."""
    for kind, takes in _KINDS.items():
        if takes(name, profile):
            if profile.continued_in and kind is not Recording:
                raise InputError(
                    f"{name}: is live, and only a recording can be several files. Give one."
                )
            return kind(name, profile)
    raise InputError(
        f"{name}: not a kind of source. Give a cube, a FIFO, -, tcp://HOST:PORT or {SCHEME}ADDRESS."
    )
