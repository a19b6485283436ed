"""A recording's lines, used where they lie in the system's cache.

Copying them out would take a third as long as classifying them.
"""

import ctypes
import mmap
import threading
from contextlib import ExitStack, suppress
from io import FileIO
from pathlib import Path

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.formats.cube import Cube, Extent
from edgehsi.runtime.backends.native import library

_GUARD_IN_USE = threading.Lock()  # a process has one


class MappedReader:
    """Inside its `with` block it maps what it safely can. Anything else it copies."""

    def __init__(self, cube: Cube) -> None:
        self._cube, self._stack = cube, ExitStack()
        self._guard: ctypes.CDLL | None = None
        self._file: FileIO | None = None
        self._window: tuple[mmap.mmap, Extent] | None = None

    def __enter__(self) -> None:
        with suppress(EdgeHSIError):
            if library.builds() and _GUARD_IN_USE.acquire(blocking=False):
                self._stack.callback(_GUARD_IN_USE.release)
                if (guard := library.load("baseline")).begin_guarding() == 0:
                    self._stack.callback(guard.end_guarding)
                    self._guard = guard

    def __exit__(self, *_: object) -> None:
        self._stack.close()
        self._close_file()
        self._guard = self._window = None

    def read(self, start: int, stop: int) -> np.ndarray:
        """As `Cube.read`, but good only until the next call, and only if `confirm` then agrees."""
        if self._guard and (extent := self._cube.extent(start, stop)):
            with suppress(OSError, ValueError):  # the copy will say what is wrong, if anything is
                return self._map(extent, self._guard)
        return self._cube.read(start, stop)

    def _map(self, extent: Extent, guard: ctypes.CDLL) -> np.ndarray:
        lead = extent.offset % mmap.ALLOCATIONGRANULARITY
        size, start = lead + extent.size, extent.offset - lead
        mapping = mmap.mmap(self._opened(extent.path), size, access=mmap.ACCESS_READ, offset=start)
        data = np.frombuffer(mapping, np.uint8)
        guard.guard(*library.span(data))
        self._window = mapping, extent  # kept, so that nothing else is given a guarded address
        return extent.layout.view(data[lead:])

    def _opened(self, path: Path) -> int:
        """The system learns to read ahead, in large pages, only on a file that stays open."""
        if not self._file or self._file.name != str(path):
            self._close_file()
            self._file = FileIO(str(path))
        return self._file.fileno()

    def _close_file(self) -> None:
        if self._file:
            self._file.close()
        self._file = None

    def confirm(self) -> None:
        if self._guard and self._window:
            mapping, extent = self._window
            if mapping.size() < extent.offset + extent.size or self._guard.is_spoiled():
                raise InputError(
                    f"{extent.path}: shrank while it was read, or its disk failed. Copy it again."
                )
