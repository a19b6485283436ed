"""How fast a bundle ran on a board: what `build --report` stores, and `auto` chooses by."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.files.records import read_versioned, to_json
from edgehsi.files.safe_writing import checksum, write_atomically
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.manifest import Precision

MeasuredBackend = Literal["native", "onnxruntime", "tensorrt"]

FORMAT_VERSION = 1
HEADROOM = 0.25  # spare speed that a chosen setting leaves for the rest of the payload
_REMEDY = "Measure again with edgehsi build --report."


@dataclass(frozen=True)
class Speed:
    """What one back end achieved at one precision.

    Attributes:
        lines_per_second: The most that it classified.
        cpu_share: The cores that it kept busy at the camera's rate. None if it did not keep up.
    """

    backend: MeasuredBackend
    precision: Precision
    lines_per_second: float
    cpu_share: float | None


@dataclass(frozen=True)
class SpeedRecord:
    """The speeds measured on one board, in one power mode, with a camera of `rate` lines/s."""

    format_version: int
    board: str
    samples: int
    rate: float
    speeds: tuple[Speed, ...]


def best_first(speeds: Iterable[Speed], rate: float) -> list[Speed]:
    """Those that keep up with headroom, by the least CPU time; and then the rest, by speed."""

    def rank(speed: Speed) -> tuple[int, float]:
        if speed.cpu_share is not None and speed.lines_per_second >= rate * (1 + HEADROOM):
            return 0, speed.cpu_share
        return 1, -speed.lines_per_second

    return sorted(speeds, key=rank)


def folder(bundle: Bundle) -> Path:
    return bundle.path / "speeds"


def _path(bundle: Bundle, board: str, samples: int) -> Path:
    """A new calibration gives another name, so that it is never judged by old figures."""
    graphs = " ".join(graph.file.sha256 for graph in bundle.manifest.graphs)
    graphs += "".join(kernel.precision for kernel in bundle.manifest.reduced_kernels)
    return folder(bundle) / f"{samples}-{checksum(f'{board} {graphs}'.encode())[:12]}.json"


def save_speeds(bundle: Bundle, record: SpeedRecord) -> None:
    folder(bundle).mkdir(exist_ok=True)
    write_atomically(_path(bundle, record.board, record.samples), to_json(record).encode())


def forget_speeds(bundle: Bundle, board: str, samples: int) -> None:
    _path(bundle, board, samples).unlink(missing_ok=True)


def stored_speeds(bundle: Bundle, board: str, samples: int) -> SpeedRecord | None:
    """What was measured on this board at this width, if anything was."""
    path = _path(bundle, board, samples)
    try:
        return read_versioned(SpeedRecord, path, FORMAT_VERSION, _REMEDY) if path.exists() else None
    except (InputError, OSError) as error:
        AlarmKind.ODD_FILE.report(f"ignoring the measured speeds: {error}")
        return None
