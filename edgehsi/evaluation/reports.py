"""The pictures and the table that go with a score."""

import csv
import math
import textwrap
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy import ndimage

from edgehsi.evaluation.metrics import Scores
from edgehsi.evaluation.overview import Overview
from edgehsi.files.text import one_line, spreadsheet_safe
from edgehsi.formats.classes import ClassInfo, palette
from edgehsi.formats.cubes.cube import Colour
from edgehsi.formats.outputs.false_colour import shown_bands, stretch_limits
from edgehsi.formats.outputs.label_picture import outline_labels
from edgehsi.radiometry.scene import Scene

_MOST_PIXELS_A_SIDE = 1200  # about what a figure can show
_MOST_NAMED_CLASSES = 48  # more names would not be legible
_MOST_FLIGHTS = 6  # more panels side by side would be too small
_REFUSED_COLOUR = (1.0, 0.15, 0.1)  # red, which stands out on grey


def write_report(
    folder: Path,
    scene: Scene,
    truth: np.ndarray,
    overview: Overview,
    classes: Sequence[ClassInfo],
    scores: Scores | None,
    protocol: str,
    truth_title: str = "Ground truth",
) -> None:
    """Write map.png and, given scores, confusion.png and classes.csv."""
    headline = f"OA {scores.oa:.1%} on {protocol}.\n{scores.basis()}" if scores else ""
    with _names_as_text():
        figure = _map_figure(scene, truth, overview, classes, truth_title)
        figure.suptitle(headline)
        figure.savefig(folder / "map.png", dpi=110)
        if scores:
            _confusion_figure(scores, headline).savefig(folder / "confusion.png", dpi=110)
            _write_table(folder / "classes.csv", scores)


def write_labels_picture(
    path: Path, flights: Sequence[tuple[Scene, np.ndarray]], classes: Sequence[ClassInfo]
) -> None:
    """Each flight's labels over its false colour, so that labels in the wrong place are seen."""
    flights = flights[:_MOST_FLIGHTS]
    colours = palette(classes) / 255
    lines, samples = flights[0][1].shape
    width = np.clip(6 * len(flights), 9, 18)
    legend_height = 0.06 * len(classes[:_MOST_NAMED_CLASSES])
    height = np.clip(width / len(flights) * lines / samples, 2, 9) + 1 + legend_height
    with _names_as_text():
        figure = Figure(figsize=(width, height), layout="constrained")
        panels = figure.subplots(1, len(flights), squeeze=False)[0]
        for axes, (scene, ids) in zip(panels, flights, strict=True):
            step = math.ceil(max(ids.shape) / _MOST_PIXELS_A_SIDE)
            # A single pixel must still show once the picture is shrunk.
            ids = ndimage.maximum_filter(ids, 1 + max(ids.shape) // 400 * 2)[::step, ::step]
            picture = _false_colour(scene, step)
            outline_labels(picture, ids.astype(np.uint16), colours, tint=0.3, reach=1)
            extent = (0, scene.cube.samples, scene.cube.lines, 0)
            axes.imshow(picture, interpolation="nearest", extent=extent)
            axes.set(title=one_line(scene.cube.path.name), xlabel="Sample", ylabel="Line")
        _add_legend(figure, _legend_entries(classes))
        figure.savefig(path, dpi=110)


@contextmanager
def _names_as_text() -> Iterator[None]:
    with rc_context({"text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a class name in another script
        yield


def _legend_entries(classes: Sequence[ClassInfo]) -> list[tuple[str, Colour]]:
    return [(_label(c.id, c.name), c.colour) for c in classes[:_MOST_NAMED_CLASSES]]


def _add_legend(figure: Figure, named: Sequence[tuple[str, Colour]]) -> None:
    handles = [Patch(color=f"#{bytes(colour).hex()}", label=label) for label, colour in named]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9)


def _label(class_id: int, name: str) -> str:
    name = one_line(name)
    return textwrap.shorten(f"{class_id} {name[:40]}", 44) if name != f"Class {class_id}" else name


def _false_colour(scene: Scene, step: int) -> np.ndarray:
    """Near infrared, red and green where the wavelengths are known, stretched to 2 and 98%."""
    usable = np.setdiff1d(np.arange(scene.spec.bands), scene.spec.ignored_bands)
    bands = shown_bands(scene.spec.wavelengths_nm, usable)
    lines = (scene.read(line, line + 1) for line in range(0, scene.cube.lines, step))
    rows = [(values[0, bands, ::step].T, valid[0, ::step]) for values, valid in lines]
    picture, good = (np.stack(part) for part in zip(*rows, strict=True))
    if not good.any():
        return picture
    low, high = stretch_limits(picture[good])
    return np.clip((picture - low) / np.maximum(high - low, 1e-12), 0, 1) * good[..., None]


def _map_figure(
    scene: Scene,
    truth: np.ndarray,
    overview: Overview,
    classes: Sequence[ClassInfo],
    title: str,
) -> Figure:
    step = overview.step
    colours = palette(classes)
    ground = _false_colour(scene, step)
    panels = {
        "False colour": ground,
        title: colours[truth[::step, ::step]],
        "Classified": colours[overview.ids],
        _refusal_title(overview): _refusal_picture(overview, ground),
    }
    named = [*_legend_entries(classes), ("Unlabelled or unclassified", (0, 0, 0))]
    lines, samples = truth.shape
    height = np.clip(2.8 * lines / samples, 1.5, 9) + 1.3 + 0.23 * math.ceil(len(named) / 4)
    figure = Figure(figsize=(12, height), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(panels), sharey=True), panels, strict=True):
        axes.imshow(panels[name], interpolation="nearest", extent=(0, samples, lines, 0))
        axes.set_title(name)
    _add_legend(figure, named)
    return figure


def _refusal_title(overview: Overview) -> str:
    share = f"{overview.shares.cube_unknown_share:.1%}"
    if overview.shares.cube_checked_share < 1:
        share = f"about {share}"
    return f"Refused in flight (red): {share}"


def _refusal_picture(overview: Overview, ground: np.ndarray) -> np.ndarray:
    """Unknown ground in red, on the scene in grey. Lines that were not checked are black."""
    grey = ground.mean(axis=2, keepdims=True)
    picture = np.where(overview.unknown[..., None], _REFUSED_COLOUR, grey)
    return picture * overview.checked[:, None, None]


def _confusion_figure(scores: Scores, headline: str) -> Figure:
    names = [_label(c.id, c.name) for c in scores.per_class]
    columns = [*names, "Unclassified"] if scores.unclassified else names
    counts = np.array(scores.confusion)[:, : len(columns)]
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    side = np.clip(3 + 0.4 * len(names), 6, 20)
    figure = Figure(figsize=(side + 1, side), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    figure.colorbar(image, label="Share of the true class", shrink=0.6)
    axes.set(xlabel="Classified as", ylabel="True class")
    figure.suptitle(headline, fontsize=10)
    if len(names) <= _MOST_NAMED_CLASSES:
        axes.set_xticks(range(len(columns)), columns, rotation=45, ha="right", fontsize=8)
        axes.set_yticks(range(len(names)), names, fontsize=8)
        for row, column in np.argwhere(counts):
            ink = "white" if shares[row, column] > 0.5 else "black"
            text = str(counts[row, column])
            axes.text(column, row, text, ha="center", va="center", fontsize=7, color=ink)
    return figure


def _write_table(path: Path, scores: Scores) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        table = csv.writer(file)
        table.writerow(["id", "name", "pixels", "accuracy", "precision"])
        for c in scores.per_class:
            table.writerow([c.id, spreadsheet_safe(c.name), c.pixels, c.accuracy, c.precision])
