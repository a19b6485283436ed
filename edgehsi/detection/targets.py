"""From the spectra in a file to targets at a camera's bands, in the units that will be flown."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from edgehsi.detection.blanked_bands import blanked
from edgehsi.errors import InputError, listing
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Metadata
from edgehsi.formats.spectra import Spectra
from edgehsi.formats.spectrum_headings import HIGHEST_REFLECTANCE
from edgehsi.radiometry.corrector import Corrector
from edgehsi.radiometry.resampling import band_matrix

log = logging.getLogger(__name__)

Units = Literal["reflectance", "percent", "camera"]

_TOP_PERCENTILE = 90  # and not the peak, which may be noise where the air absorbs
_HOLE = 5  # usual steps between a spectrum's wavelengths; resampling bridges a shorter one
_ALIKE = 0.1  # of a spectrum's length: two measurements of one thing differ by less
_DIVIDE = "Divide it by the white panel's, taken in the same light, to get reflectance."


@dataclass(frozen=True, eq=False)
class Target:
    """A spectrum to seek, as (bands,) values. Its file was taken to be in `units`."""

    name: str
    file: Path
    units: Units
    values: np.ndarray


def targets_in(spectra: Spectra, camera: Corrector, units: Units | None) -> list[Target]:
    """Resample a file's spectra. Without `units`, the file or the size of its values decides."""
    if not (spectra.wavelengths_nm and camera.spec.wavelengths_nm):
        _check_band_for_band(spectra, camera.spec)
    values = np.array([_resampled(spectra, n, camera) for n in range(len(spectra.names))])
    if units is None and spectra.reflectance_scale == 100:
        units = "percent"
    elif units is None and spectra.reflectance_scale and "radiance" not in spectra.quantities:
        values /= spectra.reflectance_scale
        units = "reflectance"
    elif units is None:
        units = _likely_units(spectra, values[:, camera.used], camera.spec)
    if units != "camera":
        _warn_if_not_reflectance(spectra, units)
    if units == "percent":
        values /= 100
    elif units == "camera":
        values = _corrected(values, camera)
    for name, row in zip(spectra.names, values, strict=True):
        if not row[camera.used].mean() > 0:
            raise InputError(
                f"{spectra.path}: '{name}' has no light in it, as {units} values. Check the file, "
                "--target-units and --dark."
            )
        if units != "camera" or camera.spec.values == "reflectance":
            _warn_of_odd_reflectance(spectra.path, name, row[camera.used], units)
    named = zip(spectra.names, values * camera.used, strict=True)
    return [Target(name, spectra.path, units, row) for name, row in named]


def warn_of_like_targets(targets: Sequence[Target]) -> None:
    """A spectrometer's file often holds several measurements of one thing."""
    for n, target in enumerate(targets):
        near = _ALIKE * np.linalg.norm(target.values)
        alike = (each for each in targets[:n] if np.linalg.norm(each.values - target.values) < near)
        if other := next(alike, None):
            log.warning(
                "%s: '%s' is nearly the same as '%s', so an object's pixels will be split between "
                "them, and a small one may be missed. Keep one of them, or their mean.",
                *(target.file, target.name, other.name),
            )


def _likely_units(spectra: Spectra, values: np.ndarray, camera: InputSpec) -> Units:
    """By the size of the (spectra, bands) values, unless the file calls them radiance or counts."""
    units = _units_by_size(values)
    if "radiance" in spectra.quantities:
        name = spectra.names[spectra.quantities.index("radiance")]
        problem = (
            f"{spectra.path}: '{name}' is radiance, which has the sun's shape in it. {_DIVIDE} If "
            "the camera's lines are radiance in the same units, add --target-units camera."
        )
        if units != "camera":
            raise InputError(problem)
        log.warning("%s", problem)
        return units
    if units == "percent" and "counts" in spectra.quantities:
        units = "camera"
    if units == "camera":
        _warn_of_another_instrument(spectra, camera)
    return units


def _warn_if_not_reflectance(spectra: Spectra, units: Units) -> None:
    for name, quantity in zip(spectra.names, spectra.quantities, strict=True):
        if quantity in ("radiance", "counts"):
            log.warning(
                f"{spectra.path}: '{name}' is read as {units}, but the file says that it is "
                f"{quantity}. If so, it will match poorly. {_DIVIDE}"
            )


def _units_by_size(values: np.ndarray) -> Units:
    top = np.percentile(values, _TOP_PERCENTILE, axis=1).max()
    if top <= HIGHEST_REFLECTANCE:
        return "reflectance"
    return "percent" if top <= 100 * HIGHEST_REFLECTANCE else "camera"


def _warn_of_another_instrument(spectra: Spectra, camera: InputSpec) -> None:
    """What a camera measured has that camera's bands."""
    if spectra.values.shape[1] != camera.bands:
        log.warning(
            "%s: taken as the camera's own values, but it has %d bands and the camera has %d. "
            "Another instrument's counts, or reflectance times 10,000, will not match: save it as "
            "reflectance. If it is in the camera's units, add --target-units camera.",
            *(spectra.path, spectra.values.shape[1], camera.bands),
        )


def _warn_of_odd_reflectance(path: Path, name: str, values: np.ndarray, units: Units) -> None:
    top = np.percentile(values, _TOP_PERCENTILE)
    if not HIGHEST_REFLECTANCE / 100 < top <= HIGHEST_REFLECTANCE:
        log.warning(
            "%s: as %s values, '%s' has a reflectance of %.2g, where a white panel has 1. Check "
            "--target-units, and that all the file's spectra are in the same units.",
            *(path, units, name, top),
        )


def _corrected(values: np.ndarray, camera: Corrector) -> np.ndarray:
    """Stored (spectra, bands) values, corrected as a typical sample of the line would be."""
    dark = camera.references.dark
    gain = camera.references.gain
    values = values if dark is None else values - np.median(dark, axis=1)
    return values if gain is None else values * np.median(gain, axis=1)


def _check_band_for_band(spectra: Spectra, camera: InputSpec) -> None:
    lacking = "it" if camera.wavelengths_nm else "the camera"
    if (count := spectra.values.shape[1]) != camera.bands:
        remedy = "Add them to the file." if camera.wavelengths_nm else "Add --wavelengths."
        raise InputError(
            f"{spectra.path}: has {count} values for the camera's {camera.bands} bands, and "
            f"{lacking} has no wavelengths to resample by. {remedy}"
        )
    log.warning("%s: taken band for band, since %s has no wavelengths.", spectra.path, lacking)


def _resampled(spectra: Spectra, index: int, camera: Corrector) -> np.ndarray:
    """One spectrum at the camera's bands. Short gaps in it are bridged."""
    name = spectra.names[index]
    values = spectra.values[index]
    centres = spectra.wavelengths_nm
    if np.isnan(values).all():
        raise InputError(f"{spectra.path}: '{name}' has no values. Remove it.")
    blank = blanked(values)
    _warn_of_blanked(spectra, index, blank, camera)
    missing = np.isnan(values) | blank
    bad = set(np.flatnonzero(missing).tolist())
    try:
        matrix = band_matrix(spectra.path, len(values), Metadata(centres), bad, camera.spec)
    except InputError:
        known = np.array(centres)[~missing]
        raise InputError(f"{spectra.path}: '{name}' {_uncovered(known, camera.spec)}") from None
    values = np.where(missing, 0, values)
    return values if matrix is None else matrix @ values


def _warn_of_blanked(spectra: Spectra, index: int, blank: np.ndarray, camera: Corrector) -> None:
    """Only where the camera sees: nearly every field spectrum is blanked somewhere beyond that."""
    if spectra.wavelengths_nm and camera.spec.wavelengths_nm:
        places = np.array(spectra.wavelengths_nm)
        seen = np.array(camera.spec.wavelengths_nm)
        nearest = abs(places[blank, None] - seen).argmin(axis=1)
        within = (places[blank] >= seen.min()) & (places[blank] <= seen.max())
        matter = np.flatnonzero(blank)[within & camera.used[nearest]]
        where = [f"{places[run[0]]:g} to {places[run[-1]]:g} nm" for run in _runs(matter)]
    else:
        matter = np.flatnonzero(blank & camera.used)
        where = [f"bands {run[0]} to {run[-1]}" for run in _runs(matter)]
    if where:
        log.warning(
            f"{spectra.path}: '{spectra.names[index]}' is blanked with "
            f"{spectra.values[index, matter[0]]:g} at {listing(where)}, which is taken as missing. "
            "If the camera's bands are bad there too, leave them out with --bad-bands."
        )


def _runs(indices: np.ndarray) -> list[np.ndarray]:
    """Rising indices, split wherever one is skipped."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return [run for run in runs if run.size]


def _uncovered(known: np.ndarray, camera: InputSpec) -> str:
    """How the wavelengths at which a spectrum is `known` fall short, and what to do."""
    wanted = np.array(camera.wavelengths_nm)
    known = np.sort(known)
    steps = np.diff(known)
    holes = np.r_[True, steps > _HOLE * np.median(steps if steps.size else 0), True]
    lacking = holes[np.searchsorted(known, wanted)] & ~np.isin(wanted, known)
    lacking[list(camera.ignored_bands)] = True
    if lacking.all():
        remedy = "Check its wavelengths, which must be in nm or micrometres."
    else:
        listed = ",".join(f"{run[0]}-{run[-1]}" for run in _runs(np.flatnonzero(lacking)))
        remedy = f"Leave the other bands out with --bad-bands {listed}."
    return (
        f"goes from {known[0]:g} to {known[-1]:g} nm{' with a hole' if holes[1:-1].any() else ''}, "
        f"and does not cover the camera's {wanted.min():g} to {wanted.max():g} nm. {remedy}"
    )
