"""This machine: its processor, its libraries, and for a Jetson its release and power mode."""

import os
import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path

from edgehsi import __version__

_PACKAGES = ("numpy", "onnxruntime", "tensorrt", "pycuda", "torch", "pymavlink")
_JETPACK_OF_RELEASE = {35: "5", 36: "6", 38: "7", 39: "7"}


def versions() -> dict[str, str]:
    """The version of each relevant package that is installed."""
    found = {"edgehsi": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return found


def hardware(root: Path = Path("/")) -> dict[str, str | int | None]:
    """The board or processor, and for a Jetson its JetPack and power mode (else None)."""
    named = re.search(r"model name\s*: (.*)", _text(root / "proc/cpuinfo"))
    board = _text(root / "proc/device-tree/model").strip("\x00\n ")
    tegra = _text(root / "etc/nv_tegra_release")
    release = re.search(r"R(\d+) \(release\), REVISION: ([\d.]+)", tegra)
    jetpack = None
    if release:
        number = _JETPACK_OF_RELEASE.get(int(release[1]), "unknown")
        jetpack = f"JetPack {number} (L4T {release[1]}.{release[2]})"
    return {
        "processor": board or (named[1] if named else platform.processor()),
        "architecture": platform.machine(),
        "cores": os.cpu_count(),
        "jetpack": jetpack,
        "power_mode": power_mode(),
    }


def board() -> str:
    """What a measured speed depends on: the hardware, its power mode, and edgehsi's version."""
    return ", ".join(str(part) for part in (*hardware().values(), __version__) if part)


def device_groups() -> dict[str, bool]:
    """Whether this process is in each group that opens the GPU, a camera or a serial port."""
    try:
        import grp
    except ImportError:  # Windows has none
        return {}
    own = {os.getegid(), *os.getgroups()}
    names = {group.gr_name for group in grp.getgrall() if group.gr_gid in own}
    return {name: name in names for name in ("video", "render", "dialout")}


def offline_arm_cores() -> str:
    """The cores that a Jetson's power mode has turned off, as in "8-11". Empty elsewhere."""
    if platform.machine() != "aarch64":
        return ""
    cpu = Path("/sys/devices/system/cpu")
    if _text(cpu / "online") == _text(cpu / "present"):
        return ""
    return _text(cpu / "offline").strip() or "some"


def power_mode() -> str | None:
    """A Jetson's `nvpmodel` mode."""
    try:
        query = subprocess.run(["nvpmodel", "-q"], capture_output=True, text=True, timeout=5)
    except (OSError, subprocess.SubprocessError):
        return None
    mode = re.search(r"NV Power Mode: *(\S+)", query.stdout)
    return mode[1] if mode else None


def _text(path: Path) -> str:
    return path.read_text(errors="replace") if path.is_file() else ""


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
