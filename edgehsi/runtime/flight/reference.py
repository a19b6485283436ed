"""`reference`: a dark or a white, as the mean of some lines from a flight's source."""

import logging
import math
import tempfile
import threading
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError, require_that
from edgehsi.files.safe_writing import protect_inputs, refuse_overwrite, staged_file
from edgehsi.formats.outputs.growing_raster import GrowingRaster, cube_fields
from edgehsi.radiometry.reference_quality import Kind, judge
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.paths import envi_header
from edgehsi.runtime.sources.base import Lines, Source
from edgehsi.runtime.sources.kinds import open_source

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 10.0  # a profile may wait for ever for its camera; a person with a panel cannot


@dataclass(frozen=True)
class ReferenceSummary:
    """A reference that was written, and what is wrong with it. `level` is its brightest cells'."""

    reference: Path
    kind: Kind
    lines: int
    level: float
    saturation: float | None
    ok: bool
    saturated: bool
    too_dim: bool
    too_bright: bool
    uneven: bool


@dataclass
class _Sums:
    """Over the lines so far: each cell's total and its highest, and each line's level."""

    total: np.ndarray
    highest: np.ndarray
    levels: list[float]


def take_reference(
    profile: FlightProfile, out: Path, kind: str | None, lines: int, force: bool
) -> ReferenceSummary:
    """Write the mean line, and say what is wrong with it. A poor one is written all the same."""
    if not profile.source:
        raise InputError("give SOURCE, or 'source' in --config.")
    require_that(lines > 0, "--lines must be 1 or more.")
    out = envi_header(out)
    which, files = _kind(kind, out, profile), (out.with_suffix(".img"), out)
    patience = profile.give_up_seconds or _PATIENCE_SECONDS
    source = open_source(profile.source, replace(profile, give_up_seconds=patience))
    for path in files:
        protect_inputs(path, source.files)
        refuse_overwrite(path, force)
    out.parent.mkdir(parents=True, exist_ok=True)
    sums = _gather(source, lines)
    mean = (sums.total / len(sums.levels)).T.astype(np.float32)
    with tempfile.TemporaryDirectory(dir=out.parent, prefix=".") as scratch:
        fields = cube_fields(replace(source.metadata, no_data=None), source.layout.bands)
        fields["description"] = f"{{A {which} reference: the mean of {len(sums.levels)} lines}}"
        header = Path(scratch, "new.hdr")
        with closing(GrowingRaster(header, mean.shape[1], mean.dtype, fields, len(mean))) as raster:
            raster.append(mean[None])
        for path in files:
            with staged_file(path) as stage:
                header.with_suffix(path.suffix).replace(stage)

    bad = [*source.metadata.bad_bands, *profile.correction.bad_bands]
    used = ~np.isin(np.arange(len(mean)), bad)
    level = source.saturation.level(source.layout.dtype)
    top = level if math.isfinite(level) else None
    quality = judge(which, mean[used], sums.highest.T[used], np.array(sums.levels), top)
    for problem in quality.problems.values():
        log.warning("%s: %s", out, problem)
    faults = (key in quality.problems for key in ("saturated", "too_dim", "too_bright", "uneven"))
    good = not quality.problems
    return ReferenceSummary(out, which, len(sums.levels), quality.level, top, good, *faults)


def _kind(given: str | None, out: Path, profile: FlightProfile) -> Kind:
    """As it is given, or as the profile uses that file, or as the file is named."""
    correction, word = profile.correction, (given or "").lower()
    for key in ("dark", "white_dark", "white"):
        if isinstance(path := getattr(correction, key), Path) and path.resolve() == out.resolve():
            word = word or key
    word = word or out.stem.lower()
    if "dark" in word:
        return "dark"
    if "white" in word:
        return "white"
    raise InputError(f"{out}: is it a dark or a white? Add --kind dark or --kind white.")


def _gather(source: Source, wanted: int) -> _Sums:
    shape = source.layout.samples, source.layout.bands
    sums = _Sums(np.zeros(shape[::-1]).T, np.full(shape[::-1], -np.inf).T, [])
    lost = 0
    with closing(source.read(1, threading.Event())) as items:
        for item in items:
            if not isinstance(item, Lines):
                lost += item.lines
            else:
                sums.total += item.raw[0]
                np.maximum(sums.highest, item.raw[0], out=sums.highest)
                sums.levels.append(float(np.nanmean(item.raw[0])))
            source.confirm()
            if len(sums.levels) == wanted or lost > 100 * wanted:
                break
    if not sums.levels:
        raise EdgeHSIError(f"{source.name}: gave no whole line. Check the camera and the header.")
    if len(sums.levels) < wanted:
        log.warning("%s: gave only %d of %d lines.", source.name, len(sums.levels), wanted)
    return sums
