"""Latency against throughput, drawn with OpenCV since the aircraft has no matplotlib."""

import itertools
import math
from pathlib import Path

import cv2
import numpy as np

from edgehsi.bench.survey import BenchReport
from edgehsi.files.safe_writing import write_atomically

_WIDTH, _HEIGHT = 960, 600  # of the picture, in pixels
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 730, 60, 540  # of the axes, with the legend to their right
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


def write_plot(report: BenchReport, path: Path) -> None:
    """A line for each back end and precision, through its block sizes."""
    results = report.results
    picture = np.full((_HEIGHT, _WIDTH, 3), 255, np.uint8)
    camera_rate = report.verdict.rate if report.verdict else 0
    x_ticks = _ticks(max(camera_rate, *(result.lines_per_second for result in results)))
    y_ticks = _ticks(max(result.latency_ms.p99 for result in results))

    def at(rate: float, latency: float) -> tuple[int, int]:
        x = _LEFT + (_RIGHT - _LEFT) * rate / x_ticks[-1]
        return round(x), round(_BOTTOM - (_BOTTOM - _TOP) * latency / y_ticks[-1])

    def write(text: str, x: int, y: int, align: float = 0, colour: tuple[int, ...] = _INK) -> None:
        left = round(x - align * cv2.getTextSize(text, _FONT, 0.5, 1)[0][0])
        cv2.putText(picture, text, (left, y), _FONT, 0.5, colour, 1, cv2.LINE_AA)

    for tick in x_ticks:
        cv2.line(picture, at(tick, 0), at(tick, y_ticks[-1]), _GRID)
        write(f"{tick:g}", at(tick, 0)[0], _BOTTOM + 20, 0.5)
    for tick in y_ticks:
        cv2.line(picture, at(0, tick), at(x_ticks[-1], tick), _GRID)
        write(f"{tick:g}", _LEFT - 8, at(0, tick)[1] + 5, 1)
    write(f"Lines a second, at {report.samples} samples", (_LEFT + _RIGHT) // 2, _HEIGHT - 14, 0.5)
    title = "Upper bound on the latency from arrival to labels, ms. The numbers are block sizes."
    write(title, _LEFT - 40, 28)
    if camera_rate:
        cv2.line(picture, at(camera_rate, 0), at(camera_rate, y_ticks[-1]), _INK)
        write("camera", at(camera_rate, 0)[0], _TOP - 6, 0.5)

    dots = (at(result.lines_per_second, result.latency_ms.p99) for result in results)
    taken = [(x - 5, y - 5, 10, 10) for x, y in dots]
    series = itertools.groupby(results, lambda result: f"{result.backend} {result.precision}")
    for row, ((name, members), colour) in enumerate(zip(series, itertools.cycle(_COLOURS))):
        points = {each.block: at(each.lines_per_second, each.latency_ms.p99) for each in members}
        cv2.polylines(picture, [np.array(list(points.values()))], False, colour, 1, cv2.LINE_AA)
        for block, (x, y) in points.items():
            cv2.circle(picture, (x, y), 4, colour, -1, cv2.LINE_AA)
            left, top = free_place((x, y), _DIGIT_WIDTH * len(str(block)), taken)
            if max(abs(left - x), abs(top - y)) > 2 * _LABEL_HEIGHT:
                cv2.line(picture, (x, y), (left, top + _LABEL_HEIGHT // 2), colour, 1, cv2.LINE_AA)
            write(str(block), left, top + _LABEL_HEIGHT - 2, 0, colour)
        cv2.circle(picture, (_RIGHT + 30, _TOP + 24 * row + 10), 4, colour, -1, cv2.LINE_AA)
        write(name, _RIGHT + 42, _TOP + 24 * row + 15)
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, cv2.imencode(".png", picture)[1].tobytes())
