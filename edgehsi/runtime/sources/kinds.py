"""Telling the kind of a source from its name. A new kind is a file, and a line in `_KINDS`."""

from collections.abc import Callable
from pathlib import Path

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.runtime.genicam.device import SCHEME
from edgehsi.runtime.genicam.settings import CameraSettings
from edgehsi.runtime.profile import STANDARD_INPUT, SourceSettings
from edgehsi.runtime.sources.base import Source
from edgehsi.runtime.sources.follow import FollowedFileSource
from edgehsi.runtime.sources.genicam import CameraSource
from edgehsi.runtime.sources.pipe import PipeSource
from edgehsi.runtime.sources.recording import RecordingSource
from edgehsi.runtime.sources.tcp import TcpSource

# The first whose test passes is taken.
_KINDS: dict[Callable[[str, SourceSettings], Source], Callable[[str, SourceSettings], bool]] = {
    CameraSource: lambda name, _: name.lower().startswith(SCHEME),
    TcpSource: lambda name, _: name.lower().startswith("tcp://"),
    PipeSource: lambda name, _: name == STANDARD_INPUT or Path(name).is_fifo(),
    FollowedFileSource: lambda name, settings: settings.follow and "://" not in name,
    RecordingSource: lambda name, _: "://" not in name,
}


def open_source(name: str, settings: SourceSettings) -> Source:
    """The source that a name and its settings describe. Nothing is read from it yet."""
    for kind, takes in _KINDS.items():
        if takes(name, settings):
            if settings.continued_in and kind is not RecordingSource:
                raise InputError(
                    f"{name}: is live, and only a recording can be several files. Give one."
                )
            if settings.camera != CameraSettings() and kind not in (CameraSource, RecordingSource):
                AlarmKind.SETTINGS_IGNORED.report(
                    f"{name}: only a {SCHEME} camera can be set up from here, so the 'camera' "
                    "settings are ignored. Set them in the program that sends the lines."
                )
            source = kind(name, settings)
            source.saturation.given = settings.correction.saturation
            return source
    raise InputError(
        f"{name}: not a kind of source. Give a cube, a FIFO, -, tcp://HOST:PORT or {SCHEME}ADDRESS."
    )
