"""Connected-component labelling of a map as its rows go by, keeping only the last row.

It works on runs: stretches of one class within a row. Runs that touch, even at a corner, are one
object, and an object is kept only as a few sums and bounds.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edgehsi.geo.components import components
from edgehsi.runtime.classifier.rows import BRIDGED_LINES, LOST, Classified
from edgehsi.runtime.finds.watch import UNKNOWN_ID, Watch

# An object this long is reported before its end, at each line whose number is a multiple of it.
# Fixed lines make the reports the same at any block size.
LONG_LINES = 128

# The columns of an object's sums over its pixels.
_PIXELS, _CONFIDENCE, _TIME, _SAMPLE, _TIME_TIME, _TIME_SAMPLE, _SAMPLE_SAMPLE = range(7)
# The columns of its bounds. Each is a maximum, so the first three are kept negated.
_FIRST_PIXEL, _FIRST_LINE, _FIRST_SAMPLE, _LAST_PIXEL, _LAST_LINE, _LAST_SAMPLE, _CLASS = range(7)


@dataclass(frozen=True)
class MapObject:
    """Touching pixels of one class, or as many of them as have gone by.

    Attributes:
        key: The number of its first pixel in the map.
        earlier_keys: Its keys in earlier reports. There are several if long objects have joined.
        lines, samples: The first and the last of each.
        centre: The mean of its pixels' times, in monotonic seconds, and of their places across the
            line, where sample 0 spans 0 to 1. On a map grid, lines stand for times in the same way.
        spread: The variance of those times, their covariance with the places, and the places' own.
    """

    key: int
    earlier_keys: tuple[int, ...]
    ended: bool
    class_id: int
    pixels: int
    confidence: float
    lines: tuple[int, int]
    samples: tuple[int, int]
    centre: tuple[float, float]
    spread: tuple[float, float, float]


class ObjectLabeller:
    """Joins one map's watched pixels into objects, and gives those large and sure enough."""

    def __init__(self, watch: Watch, samples: int) -> None:
        self._watch = watch
        self._samples = samples
        self._watched = np.zeros(UNKNOWN_ID + 1, bool)
        self._watched[list(watch.names)] = True
        self._last_line = -1
        self._epoch = math.nan  # times count from here, so that their squares stay exact enough
        # The objects that reach the last row, and that row's runs: start, stop and object.
        self._sums = np.zeros((0, 7))
        self._bounds = np.zeros((0, 7), np.int64)
        self._runs = np.zeros((3, 0), np.int64)
        self._reported: dict[int, int] = {}  # which of those objects each reported key is now

    def add(self, rows: Classified) -> Iterator[MapObject]:
        """The objects that these rows end, and the long ones that go on."""
        codes, confidence = self._watch.pixels(rows)
        lines = np.arange(rows.first_line, rows.first_line + len(rows))
        times = lines + 0.5 if self._watch.grid else rows.timestamps
        seen = (rows.flags & int(LOST) == 0) & (rows.bad_pixels < self._samples)
        for first in range(-(rows.first_line % LONG_LINES), len(rows), LONG_LINES):
            span = slice(max(first, 0), first + LONG_LINES)
            kept = span if seen[span].all() else span.start + np.flatnonzero(seen[span])
            if len(lines[kept]):
                yield from self._join(lines[kept], times[kept], codes[kept], confidence[kept])
            if lines[span][-1] - self._last_line > BRIDGED_LINES:
                yield from self.finish()
            if span.stop <= len(rows) and len(self._sums):
                yield from self._report_long()

    def finish(self) -> list[MapObject]:
        """End every object."""
        self._runs = self._runs[:, :0]
        return self._take_ended()

    def _join(
        self, lines: np.ndarray, times: np.ndarray, codes: np.ndarray, confidence: np.ndarray
    ) -> list[MapObject]:
        line_before = self._last_line
        self._last_line = int(lines[-1])
        starts, stops = _runs(codes, self._watched)
        if not len(starts):
            return self.finish() if len(self._sums) else []
        if not len(self._sums) or math.isnan(self._epoch):
            self._epoch = float(times[-1])
        row, start = np.divmod(starts, self._samples)
        stop = start + stops - starts
        last = stops - starts - 1
        first_pixel = lines[row] * self._samples + start
        line = lines[row]
        classes = codes.ravel()[starts]
        bounds = [-first_pixel, -line, -start, first_pixel + last, line, start + last, classes]
        sums = _run_sums(start, stop, times[row] - self._epoch, _totals(confidence, starts, stops))
        members = np.arange(len(starts)) + len(self._sums)
        all_sums = np.concatenate([self._sums, sums])
        all_bounds = np.concatenate([self._bounds, np.array(bounds).T])

        # Rows are laid end to end after the last one, with an empty row for each long gap.
        width = self._samples + 2
        steps = np.diff(lines, prepend=line_before)
        offset = width * np.cumsum(1 + (steps > BRIDGED_LINES + 1))[row]
        laid = np.concatenate([self._runs, [offset + start, offset + stop, members]], axis=1)
        one, other = laid[2][_touching(laid[0], laid[1], width)]
        alike = all_bounds[one, _CLASS] == all_bounds[other, _CLASS]
        objects = components(len(all_sums), one[alike], other[alike])

        order = objects.argsort(kind="stable")
        firsts = np.searchsorted(objects[order], np.arange(objects.max() + 1))
        self._sums = np.add.reduceat(all_sums[order], firsts)
        self._bounds = np.maximum.reduceat(all_bounds[order], firsts)
        self._reported = {key: int(objects[n]) for key, n in self._reported.items()}
        self._runs = np.array([start, stop, objects[members]])[:, row == len(lines) - 1]
        return self._take_ended()

    def _take_ended(self) -> list[MapObject]:
        going_on = np.zeros(len(self._sums), bool)
        going_on[self._runs[2]] = True
        ended = self._objects(~going_on & self._qualified(), ended=True)
        renumbered = np.cumsum(going_on) - 1
        self._sums = self._sums[going_on]
        self._bounds = self._bounds[going_on]
        self._runs[2] = renumbered[self._runs[2]]
        self._reported = {k: int(renumbered[n]) for k, n in self._reported.items() if going_on[n]}
        return ended

    def _report_long(self) -> list[MapObject]:
        lengths = self._bounds[:, _LAST_LINE] + self._bounds[:, _FIRST_LINE] + 1
        chosen = self._qualified() & (lengths >= LONG_LINES)
        long = self._objects(chosen, ended=False)
        numbers = np.flatnonzero(chosen).tolist()
        self._reported = {-int(self._bounds[n, _FIRST_PIXEL]): n for n in numbers}
        return long

    def _qualified(self) -> np.ndarray:
        """Whether each object is large and sure enough, or once was and has been reported."""
        pixels = self._sums[:, _PIXELS]
        watch = self._watch
        sure = self._sums[:, _CONFIDENCE] >= watch.min_confidence * pixels
        qualified = sure & (pixels >= watch.min_pixels)
        qualified[list(self._reported.values())] = True
        return qualified

    def _objects(self, chosen: np.ndarray, ended: bool) -> list[MapObject]:
        """In the order of their last pixels."""
        keys: dict[int, list[int]] = {}
        for key, number in self._reported.items():
            keys.setdefault(number, []).append(key)
        numbers = np.flatnonzero(chosen)
        numbers = numbers[self._bounds[numbers, _LAST_PIXEL].argsort()]
        columns = (each.tolist() for each in (numbers, self._sums[numbers], self._bounds[numbers]))
        return [
            self._object(sums, bounds, tuple(keys.get(number, ())), ended)
            for number, sums, bounds in zip(*columns, strict=True)
        ]

    def _object(
        self, sums: list[float], bounds: list[int], earlier_keys: tuple[int, ...], ended: bool
    ) -> MapObject:
        means = [each / sums[_PIXELS] for each in sums]
        time = means[_TIME]
        sample = means[_SAMPLE]
        return MapObject(
            key=-bounds[_FIRST_PIXEL],
            earlier_keys=earlier_keys,
            ended=ended,
            class_id=bounds[_CLASS],
            pixels=int(sums[_PIXELS]),
            confidence=round(means[_CONFIDENCE], 4),
            lines=(-bounds[_FIRST_LINE], bounds[_LAST_LINE]),
            samples=(-bounds[_FIRST_SAMPLE], bounds[_LAST_SAMPLE]),
            centre=(self._epoch + time, sample),
            spread=(
                means[_TIME_TIME] - time * time,
                means[_TIME_SAMPLE] - time * sample,
                means[_SAMPLE_SAMPLE] - sample * sample,
            ),
        )


def _runs(codes: np.ndarray, watched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of a watched class starts and stops, in the flattened (lines, samples)."""
    flat = codes.ravel()
    edges = np.empty(codes.size + 1, bool)
    np.not_equal(flat[1:], flat[:-1], out=edges[1:-1])
    edges[:: codes.shape[1]] = True
    places = np.flatnonzero(edges)
    wanted = np.flatnonzero(watched.take(flat.take(places[:-1])))
    return places[wanted], places[wanted + 1]


def _totals(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The sum of the flattened values in each run."""
    edges = np.array([starts, stops]).T.ravel()
    return np.add.reduceat(values.ravel()[: stops[-1]], edges[:-1])[::2]


def _run_sums(
    start: np.ndarray, stop: np.ndarray, time: np.ndarray, confidence: np.ndarray
) -> np.ndarray:
    """(runs, 7), in the order of the columns above."""
    pixels = stop - start
    times = pixels * time
    samples = (stop**2 - start**2) / 2
    squares = (stop**3 - start**3) / 3
    return np.array([pixels, confidence, times, samples, times * time, samples * time, squares]).T


def _touching(starts: np.ndarray, stops: np.ndarray, width: int) -> np.ndarray:
    """(2, pairs): each run, with each that it touches in the row before."""
    first = np.searchsorted(stops, starts - width)
    counts = np.searchsorted(starts, stops - width, "right") - first
    runs = np.repeat(np.arange(len(starts)), counts)
    return np.array([runs, np.arange(len(runs)) + (first + counts - np.cumsum(counts))[runs]])
