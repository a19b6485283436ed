"""`reference`: a dark or a white, as the mean of some lines from a flight's source."""

import logging
import tempfile
import threading
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgehsi.errors import EdgeHSIError, InputError, require_that
from edgehsi.files.safe_writing import protect_inputs, refuse_overwrite, staged_file
from edgehsi.formats.outputs.growing_raster import GrowingRaster, cube_fields
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.mean_line import MeanLine
from edgehsi.radiometry.reference_quality import Kind, judge
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.paths import envi_header, protect_other_data, protect_recording
from edgehsi.runtime.sources.base import Lines, Source
from edgehsi.runtime.sources.genicam import CameraSource
from edgehsi.runtime.sources.kinds import open_source

log = logging.getLogger(__name__)

_PATIENCE_SECONDS = 10.0  # a profile may wait for ever for its camera; a person with a panel cannot
_MOST_LOST = 20  # lines for each one wanted, before it gives up on a source that loses nearly all


@dataclass(frozen=True)
class ReferenceSummary:
    """A reference that was written, and what is wrong with it. `level` is its brightest cells'."""

    reference: Path
    kind: Kind
    lines: int
    level: float
    saturation: float | None
    saturation_assumed: bool
    ok: bool
    saturated: bool
    too_dim: bool
    too_bright: bool
    uneven: bool


def take_reference(
    profile: FlightProfile,
    out: Path,
    kind: str | None,
    lines: int,
    force: bool,
    stop: threading.Event | None = None,
) -> ReferenceSummary:
    """Write the mean line, and say what is wrong with it. A poor one is written all the same."""
    if not profile.source:
        raise InputError("give SOURCE, or 'source' in --config.")
    require_that(lines > 0, "--lines must be 1 or more.")
    out = envi_header(out)
    which = _kind(kind, out, profile)
    files = (out.with_suffix(".img"), out)
    patience = profile.give_up_seconds or _PATIENCE_SECONDS
    source = open_source(profile.source, replace(profile, give_up_seconds=patience))
    for path in files:
        protect_inputs(path, source.files)
    protect_other_data(out)
    protect_recording(out)
    for path in files:
        refuse_overwrite(path, force)
    out.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(source, CameraSource):
        source.dark = which == "dark"
    taken = _gather(source, lines, profile.correction.no_data, stop or threading.Event())
    mean = taken.mean().astype(np.float32)
    count = max(1, len(taken.levels))
    with tempfile.TemporaryDirectory(dir=out.parent, prefix=".") as scratch:
        fields = cube_fields(replace(source.metadata, no_data=None), source.layout.bands)
        fields["description"] = f"{{A {which} reference: the mean of {count} lines}}"
        header = Path(scratch, "new.hdr")
        with closing(GrowingRaster(header, mean.shape[1], mean.dtype, fields, len(mean))) as raster:
            raster.append(mean[None])
        for path in files:
            with staged_file(path) as stage:
                header.with_suffix(path.suffix).replace(stage)

    bad = [*source.metadata.bad_bands, *profile.correction.bad_bands]
    used = ~np.isin(np.arange(len(mean)), bad)
    highest = taken.highest[used]
    top, guessed = source.saturation.of_reference(source.layout.dtype, highest)
    quality = judge(which, mean[used], highest, np.array(taken.levels or [0]), top, guessed)
    for problem in quality.problems.values():
        log.warning("%s: %s", out, problem)
    faults = (key in quality.problems for key in ("saturated", "too_dim", "too_bright", "uneven"))
    good = not quality.problems
    return ReferenceSummary(out, which, count, quality.level, top, guessed, good, *faults)


def warn_if_unused(written: ReferenceSummary, correction: Correction, config: Path) -> None:
    """`--out` is relative to the working folder, and a profile's paths to the profile's own."""
    if _key_of(written.reference, correction):
        return
    remedy = f"Add '{written.kind}: {written.reference.absolute()}' to its 'correction'."
    if isinstance(wanted := getattr(correction, written.kind), Path):
        remedy = f"It reads {wanted}: take it again with --out {wanted}"
    log.warning("%s: a flight with %s will not use it. %s", written.reference, config, remedy)


def _key_of(header: Path, correction: Correction) -> str | None:
    """The key under which a correction names that file, by its header or by its data."""
    for key in ("dark", "white_dark", "white"):
        path = getattr(correction, key)
        if isinstance(path, Path) and path.with_suffix(".hdr").resolve() == header.resolve():
            return key
    return None


def _kind(given: str | None, out: Path, profile: FlightProfile) -> Kind:
    """As it is given, or as the profile uses that file, or as the file is named."""
    key = _key_of(out, profile.correction)
    if not (kind := _kind_in(given or key or out.stem)):
        raise InputError(f"{out}: is it a dark or a white? Add --kind dark or --kind white.")
    if key and _kind_in(key) != kind:
        raise InputError(
            f"{out}: is the profile's '{key}', so a {kind} is not written there. Correct --out, "
            "or leave out --kind."
        )
    return kind


def _kind_in(name: str) -> Kind | None:
    return "dark" if "dark" in name.lower() else "white" if "white" in name.lower() else None


def _gather(source: Source, wanted: int, no_data: float | None, stop: threading.Event) -> MeanLine:
    layout = source.layout
    no_data = source.metadata.no_data if no_data is None else no_data
    taken = MeanLine(layout.bands, layout.samples, no_data)
    seen = 0
    with closing(source.read(1, stop)) as items:
        for item in items:
            if isinstance(item, Lines):
                taken.add(item.raw)
            seen += len(item.raw) if isinstance(item, Lines) else item.lines
            source.confirm()
            if len(taken.levels) == wanted or seen > _MOST_LOST * wanted:
                break
        if stop.is_set():
            raise EdgeHSIError(f"{source.name}: was stopped, so no reference was written.")
    if taken.is_empty:
        raise EdgeHSIError(f"{source.name}: gave no whole line. Check the camera and the header.")
    if not taken.levels:
        log.warning("%s: gave nothing but zeros. Check that the camera is running.", source.name)
    elif len(taken.levels) < wanted:
        log.warning("%s: gave only %d of %d lines.", source.name, len(taken.levels), wanted)
    return taken
