"""How long a flight's disks will last. The status, the recorder and `doctor` all ask this."""

import errno
import shutil
from dataclasses import dataclass
from pathlib import Path

from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.classes import class_ids

USUAL_RATE = 350  # lines a second, for a camera that has not said
SYNC_SECONDS = 0.5  # about what a power cut loses
MAP_LINES_RESERVED = 600_000  # half an hour of a fast camera
_LOG_ROW_BYTES = 130  # with a pose


def is_disk_full(error: OSError) -> bool:
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def nearest_existing(path: Path) -> Path:
    return next(p for p in (path.absolute(), *path.absolute().parents) if p.exists())


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(nearest_existing(folder)).free


def map_line_bytes(manifest: Manifest, samples: int) -> int:
    """About what a line takes in the map, its confidence, its novelty or scores, and its log."""
    scores = (2 if manifest.novelty else 1) + len(manifest.score_names)
    return samples * (class_ids(manifest.classes).itemsize + 4 * scores) + _LOG_ROW_BYTES


@dataclass(frozen=True)
class DiskUse:
    """One output's demand on its disk: so many bytes a line, leaving `reserve` bytes free.

    `shared_line_bytes` is what another output writes to the same disk for each line.
    """

    folder: Path
    line_bytes: int
    reserve: int = 0
    shared_line_bytes: int = 0

    def lines_left(self) -> float:
        return (free_bytes(self.folder) - self.reserve) / (self.line_bytes + self.shared_line_bytes)

    def minutes_left(self, lines_per_second: float) -> float:
        return max(0, self.lines_left()) / (60 * lines_per_second)

    def recording_beside(self, folder: Path, line_bytes: int) -> "DiskUse":
        """The demand of a raw recording. On this map's own disk, it leaves room for the map."""
        ours, theirs = (nearest_existing(each).stat().st_dev for each in (self.folder, folder))
        reserve = min(MAP_LINES_RESERVED * self.line_bytes, free_bytes(folder) // 2)
        if ours != theirs:
            return DiskUse(folder, line_bytes)
        return DiskUse(folder, line_bytes, reserve, self.line_bytes)
