"""Reads an autopilot's log, of whichever kind its name says."""

import logging
import os
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.files.text import one_line
from edgehsi.geo.navigation.autopilots.dataflash import read_dataflash
from edgehsi.geo.navigation.autopilots.records import AutopilotLog, join_boots
from edgehsi.geo.navigation.autopilots.tlog import read_tlog
from edgehsi.geo.navigation.autopilots.ulog import read_ulog

log = logging.getLogger(__name__)

_READERS = {".bin": read_dataflash, ".tlog": read_tlog, ".ulg": read_ulog}
_MAX_BYTES = 2**30  # pymavlink's index of a .bin takes about as much memory as the file


def is_autopilot_log(path: Path) -> bool:
    return path.suffix.lower() in _READERS


def read_autopilot_log(path: Path) -> list[AutopilotLog]:
    """One for each aircraft in it."""
    if not 0 < (size := path.stat().st_size) <= _MAX_BYTES:
        cause = "larger than 1 GiB, the limit for such a file" if size else "is empty"
        raise InputError(f"{path}: {cause}. Check that this is the right file.")
    try:
        # Both libraries print a line for each damaged byte that they pass over.
        with Path(os.devnull).open("w") as quiet, redirect_stdout(quiet), redirect_stderr(quiet):
            aircraft = _READERS[path.suffix.lower()](path)
    except (EdgeHSIError, OSError, MemoryError):
        raise
    except Exception as error:  # neither library has an error of its own for most damage
        raise InputError(
            f"{path}: is damaged, or is not such a log ({one_line(str(error))[:80]}). Copy it "
            "again from the autopilot or the ground station."
        ) from None
    flown = [boots for boots in aircraft if any(boot.has_poses for boot in boots)]
    every_boot = [boot for boots in aircraft for boot in boots]
    if not flown and any(boot.had_fix and boot.attitudes and boot.positions for boot in every_boot):
        raise InputError(
            f"{path}: its GPS had a fix, but the autopilot's estimator (EKF) never had an absolute "
            "position, so its positions cannot be trusted. Give another source of poses, and check "
            "that the estimator is set to use the GPS."
        )
    if not flown:
        raise InputError(
            f"{path}: holds no attitudes with positions that had a GPS fix. Check that it is the "
            "flight's log, and that it was copied whole."
        )
    if len(flown) > 1:
        log.warning(f"{path}: holds {len(flown)} aircraft. The one that fits best is used.")
    return [join_boots(path, boots) for boots in flown]
