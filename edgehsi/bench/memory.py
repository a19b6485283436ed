"""This process's peak resident memory."""

import contextlib
import re
from pathlib import Path


def reset_peak() -> None:
    """Start the peak again from the present use, where the system allows it."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def resident_mb(field: str = "VmHWM", process: int | str = "self") -> float | None:
    """The peak in megabytes, or with `VmRSS` the present use. None where there is no /proc."""
    try:
        status = Path(f"/proc/{process}/status").read_text()
    except OSError:
        return None
    found = re.search(rf"{field}:\s*(\d+) kB", status)
    return int(found[1]) * 1024 / 1e6 if found else None
