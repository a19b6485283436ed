"""Padding a stream along the track, for a model that was trained with a mirrored border."""

import numpy as np

from edgehsi.formats.artefacts.manifest import Pad

Lines = tuple[np.ndarray, np.ndarray]  # values and flags, as a back end's `step` takes them


class TrackPadding:
    """Puts `reach` lines before a scene and after it, as `numpy.pad` would.

    The first lines wait for those that are mirrored before them. That adds no delay, since the
    first row needs those lines anyway.
    """

    def __init__(self, pad: Pad, reach: int) -> None:
        self._pad = pad
        self._reach = reach
        self._recent: list[Lines] = []
        self._has_begun = False

    def push(self, values: np.ndarray, valid: np.ndarray) -> Lines:
        """Take some lines, and give those that are now due. There may be none."""
        needed = self._reach + 1
        waiting = [] if self._has_begun else self._recent
        # Copies, since the caller reuses its buffers.
        newest = zip(values[-needed:].copy(), valid[-needed:].copy(), strict=True)
        self._recent = [*self._recent, *newest][-needed:]
        if self._has_begun:
            return values, valid
        if len(self._recent) < needed:
            return values[:0], valid[:0]
        self._has_begun = True
        lines = [*waiting, *zip(values, valid, strict=True)]
        return _taken(lines, self._padded(len(lines))[: -self._reach])

    def finish(self) -> Lines:
        """The lines that end the scene. The next one pushed begins another."""
        order = self._padded(len(self._recent))
        lines = _taken(self._recent, order[-self._reach :] if self._has_begun else order)
        self._recent = []
        self._has_begun = False
        return lines

    def _padded(self, count: int) -> np.ndarray:
        return np.pad(np.arange(count), self._reach, self._pad)


def _taken(lines: list[Lines], order: np.ndarray) -> Lines:
    return np.stack([lines[n][0] for n in order]), np.stack([lines[n][1] for n in order])
