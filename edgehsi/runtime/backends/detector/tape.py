"""The most recent rows of a stream, by their numbers."""

import numpy as np


class Tape:
    """Holds the last `length` rows of some shape. Rows before the first are zeros."""

    def __init__(self, length: int, shape: tuple[int, ...], dtype: type = np.float32) -> None:
        self._rows: np.ndarray = np.zeros((length, *shape), dtype)

    def clear(self) -> None:
        self._rows[:] = 0

    def write(self, start: int, rows: np.ndarray) -> None:
        first = start % len(self._rows)
        room = len(self._rows) - first
        self._rows[first : first + len(rows)] = rows[:room]
        self._rows[: len(rows[room:])] = rows[room:]

    def read(self, start: int, stop: int) -> np.ndarray:
        """It may be a view, which a later `write` changes."""
        first = start % len(self._rows)
        last = first + stop - start
        if last <= len(self._rows):
            return self._rows[first:last]
        return np.concatenate([self._rows[first:], self._rows[: last - len(self._rows)]])
