"""Checks of what goes out: the map, the recording and the page."""

import os
import shutil
import tempfile
import time
from pathlib import Path

from edgehsi.errors import EdgeHSIError
from edgehsi.runtime.doctor import nearest_existing
from edgehsi.runtime.preflight.checks import Checks
from edgehsi.runtime.sinks.raw import room_for_the_map
from edgehsi.runtime.view.server import Server, parse_view

_TRIAL_BYTES, _RECORDING_TRIAL_BYTES = 2**22, 2**25
_SLOW_SYNC_SECONDS, _FLIGHT_MINUTES = 0.5, 20


def check_recording(
    checks: Checks, folder: Path, map_folder: Path, needed: float, map_line: int
) -> list[str]:
    folder = nearest_existing(folder)
    reserve = room_for_the_map(folder, nearest_existing(map_folder), map_line)
    minutes = (shutil.disk_usage(folder).free - reserve) / (60 * needed)
    if minutes < _FLIGHT_MINUTES:
        checks.warn("That is less than a flight: free some space.")
    speed = disk_speed(checks, folder, needed, "The recording", _RECORDING_TRIAL_BYTES)
    return [speed, f"It has room for {minutes:,.0f} minutes."]


def check_view(where: str) -> str:
    host, port = address = parse_view(where)
    try:
        Server(address, bytes).server_close()
    except OSError as error:
        raise EdgeHSIError(
            f"{host}:{port} cannot be listened on ({error.strerror}). Choose another 'view'."
        ) from None
    return f"It will be at http://{host}:{port}/"


def disk_speed(
    checks: Checks, folder: Path, needed: float, what: str, trial: int = _TRIAL_BYTES
) -> str:
    folder = nearest_existing(folder)
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        seconds = []
        for size in (1, trial):
            data, began = os.urandom(size), time.perf_counter()
            file.write(data)
            os.fsync(file.fileno())
            seconds.append(time.perf_counter() - began)
    speed = trial / seconds[1]
    found = f"{folder} takes {speed / 1e6:,.1f} MB/s, and {1000 * seconds[0]:,.0f} ms for a sync."
    if speed < needed:
        raise EdgeHSIError(f"{found} {what} needs {needed / 1e6:.1f} MB/s: use a faster disk.")
    if seconds[0] > _SLOW_SYNC_SECONDS:
        checks.warn("A power cut would lose some seconds: use a faster disk.")
    return found
