"""Latency against throughput, drawn with OpenCV since the aircraft has no matplotlib."""

import itertools
import math
from pathlib import Path

import cv2
import numpy as np

from edgehsi.bench.survey import BenchReport
from edgehsi.files.safe_writing import write_atomically

_WIDTH, _HEIGHT = 960, 600  # of the picture, in pixels
_LEFT = 70  # of the axes, with the legend to their right
_RIGHT = 730
_TOP = 60
_BOTTOM = 540
_FONT = cv2.FONT_HERSHEY_SIMPLEX
_DIGIT_WIDTH = 10  # in pixels, in that font at half scale
_LABEL_HEIGHT = 15  # likewise
_INK = (40, 40, 40)
_GRID = (228, 228, 228)
# From Okabe and Ito's palette for colour-blind readers, as OpenCV's blue, green and red.
_COLOURS = (
    (178, 114, 0),
    (0, 94, 213),
    (115, 158, 0),
    (167, 121, 204),
    (0, 159, 230),
    (233, 180, 86),
)

Colour = tuple[int, int, int]
Box = tuple[int, int, int, int]  # left, top, width and height


def _ticks(highest: float) -> np.ndarray:
    """Round numbers from 0 to just past the highest."""
    power = 10 ** math.floor(math.log10(highest / 4))
    step = power * next(factor for factor in (1, 2, 5, 10) if highest / (power * factor) <= 8)
    return np.arange(math.floor(1.05 * highest / step) + 2) * step


def free_place(point: tuple[int, int], width: int, taken: list[Box]) -> tuple[int, int]:
    """The top left of a label near a point, inside the axes and clear of all that is `taken`."""
    for radius, turn in itertools.product(range(8, _HEIGHT, 4), range(12)):
        angle = math.pi / 6 * (turn + 1)
        left = round(point[0] + (radius + width / 2) * math.cos(angle) - width / 2)
        top = round(point[1] - (radius + _LABEL_HEIGHT / 2) * math.sin(angle) - _LABEL_HEIGHT / 2)
        inside = _LEFT <= left <= _RIGHT - width and _TOP <= top <= _BOTTOM - _LABEL_HEIGHT
        if inside and not any(
            -width - 2 < left - x < w + 2 and -_LABEL_HEIGHT < top - y < h for x, y, w, h in taken
        ):
            break
    taken.append((left, top, width, _LABEL_HEIGHT))
    return left, top


class _Plot:
    """A picture with axes of lines a second and of latency, from 0 to just past the highest."""

    def __init__(self, highest_rate: float, highest_latency: float) -> None:
        self.picture = np.full((_HEIGHT, _WIDTH, 3), 255, np.uint8)
        self._x_ticks = _ticks(highest_rate)
        self._y_ticks = _ticks(highest_latency)

    def at(self, rate: float, latency: float) -> tuple[int, int]:
        x = _LEFT + (_RIGHT - _LEFT) * rate / self._x_ticks[-1]
        y = _BOTTOM - (_BOTTOM - _TOP) * latency / self._y_ticks[-1]
        return round(x), round(y)

    def write(self, text: str, x: int, y: int, align: float = 0, colour: Colour = _INK) -> None:
        """`align` is the share of the text that lies to the left of x."""
        left = round(x - align * cv2.getTextSize(text, _FONT, 0.5, 1)[0][0])
        cv2.putText(self.picture, text, (left, y), _FONT, 0.5, colour, 1, cv2.LINE_AA)

    def draw_upright(self, rate: float, colour: Colour, label: str, label_y: int) -> None:
        x, _ = self.at(rate, 0)
        cv2.line(self.picture, (x, _BOTTOM), (x, _TOP), colour)
        self.write(label, x, label_y, align=0.5)

    def draw_grid(self) -> None:
        for tick in self._x_ticks:
            self.draw_upright(tick, _GRID, f"{tick:g}", _BOTTOM + 20)
        for tick in self._y_ticks:
            _, y = self.at(0, tick)
            cv2.line(self.picture, (_LEFT, y), (_RIGHT, y), _GRID)
            self.write(f"{tick:g}", _LEFT - 8, y + 5, align=1)

    def draw_series(
        self, points: dict[int, tuple[int, int]], colour: Colour, taken: list[Box]
    ) -> None:
        """A line through the points, each labelled with its block size where there is room."""
        picture = self.picture
        cv2.polylines(picture, [np.array(list(points.values()))], False, colour, 1, cv2.LINE_AA)
        for block, (x, y) in points.items():
            cv2.circle(picture, (x, y), 4, colour, -1, cv2.LINE_AA)
            left, top = free_place((x, y), _DIGIT_WIDTH * len(str(block)), taken)
            if max(abs(left - x), abs(top - y)) > 2 * _LABEL_HEIGHT:
                cv2.line(picture, (x, y), (left, top + _LABEL_HEIGHT // 2), colour, 1, cv2.LINE_AA)
            self.write(str(block), left, top + _LABEL_HEIGHT - 2, colour=colour)

    def draw_legend(self, row: int, name: str, colour: Colour) -> None:
        y = _TOP + 24 * row
        cv2.circle(self.picture, (_RIGHT + 30, y + 10), 4, colour, -1, cv2.LINE_AA)
        self.write(name, _RIGHT + 42, y + 15)


def write_plot(report: BenchReport, path: Path) -> None:
    """A line for each back end and precision, through its block sizes."""
    results = report.results
    camera_rate = report.verdict.rate if report.verdict else 0
    plot = _Plot(
        highest_rate=max(camera_rate, *(result.lines_per_second for result in results)),
        highest_latency=max(result.latency_ms.p99 for result in results),
    )
    plot.draw_grid()
    x_title = f"Lines a second, at {report.samples} samples"
    plot.write(x_title, (_LEFT + _RIGHT) // 2, _HEIGHT - 14, align=0.5)
    y_title = "Upper bound on the latency from arrival to labels, ms. The numbers are block sizes."
    plot.write(y_title, _LEFT - 40, 28)
    if camera_rate:
        plot.draw_upright(camera_rate, _INK, "camera", _TOP - 6)

    series: dict[str, dict[int, tuple[int, int]]] = {}  # by name, and then by block size
    taken = []
    for result in results:
        x, y = plot.at(result.lines_per_second, result.latency_ms.p99)
        series.setdefault(f"{result.backend} {result.precision}", {})[result.block] = x, y
        taken.append((x - 5, y - 5, 10, 10))
    for row, (name, points) in enumerate(series.items()):
        colour = _COLOURS[row % len(_COLOURS)]
        plot.draw_series(points, colour, taken)
        plot.draw_legend(row, name, colour)

    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, cv2.imencode(".png", plot.picture)[1].tobytes())
