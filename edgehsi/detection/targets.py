"""From the spectra in a file to targets at a camera's bands, in the units that will be flown."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from edgehsi.errors import InputError
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Metadata
from edgehsi.formats.spectra import Spectra
from edgehsi.radiometry.corrector import Corrector
from edgehsi.radiometry.resampling import band_matrix

log = logging.getLogger(__name__)

Units = Literal["reflectance", "percent", "camera"]

# The most that each kind of spectrum reaches, since a glossy sample can outshine the white panel.
_HIGHEST_REFLECTANCE = 1.5
_HIGHEST_PERCENT = 150
_TOP_PERCENTILE = 90  # and not the peak, which may be noise where the air absorbs
_HOLE = 5  # usual steps between a spectrum's wavelengths; resampling bridges a shorter one
_ALIKE = 0.1  # of a spectrum's length: two measurements of one thing differ by less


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
    pairs = zip(spectra.names, spectra.values, strict=True)
    values = np.array([_resampled(spectra, name, row, camera.spec) for name, row in pairs])
    if units is None and spectra.reflectance_scale == 100:
        units = "percent"
    elif units is None and spectra.reflectance_scale:
        values, units = values / spectra.reflectance_scale, "reflectance"
    elif units is None:
        units = _units_by_size(values[:, camera.used])
        if units == "camera":
            _warn_of_another_instrument(spectra, camera.spec)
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


def _units_by_size(values: np.ndarray) -> Units:
    top = np.percentile(values, _TOP_PERCENTILE, axis=1).max()
    if top <= _HIGHEST_REFLECTANCE:
        return "reflectance"
    return "percent" if top <= _HIGHEST_PERCENT else "camera"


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
    if not _HIGHEST_REFLECTANCE / 100 < top <= _HIGHEST_REFLECTANCE:
        log.warning(
            "%s: as %s values, '%s' has a reflectance of %.2g, where a white panel has 1. Check "
            "--target-units, and that all the file's spectra are in the same units.",
            *(path, units, name, top),
        )


def _corrected(values: np.ndarray, camera: Corrector) -> np.ndarray:
    """Stored (spectra, bands) values, corrected as a typical sample of the line would be."""
    dark, gain = camera.references.dark, camera.references.gain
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


def _resampled(spectra: Spectra, name: str, values: np.ndarray, camera: InputSpec) -> np.ndarray:
    missing, centres = np.isnan(values), spectra.wavelengths_nm
    if missing.all():
        raise InputError(f"{spectra.path}: '{name}' has no values. Remove it.")
    bad = set(np.flatnonzero(missing).tolist())
    try:
        matrix = band_matrix(spectra.path, len(values), Metadata(centres), bad, camera)
    except InputError:
        known = np.array(centres)[~missing]
        raise InputError(f"{spectra.path}: '{name}' {_uncovered(known, camera)}") from None
    return np.nan_to_num(values) if matrix is None else matrix @ np.nan_to_num(values)


def _uncovered(known: np.ndarray, camera: InputSpec) -> str:
    wanted, known = np.array(camera.wavelengths_nm), np.sort(known)
    steps = np.diff(known)
    holes = np.r_[True, steps > _HOLE * np.median(steps if steps.size else 0), True]
    lacking = holes[np.searchsorted(known, wanted)] & ~np.isin(wanted, known)
    lacking[list(camera.ignored_bands)] = True
    if lacking.all():
        remedy = "Check the file's first column, which must be in nm or micrometres."
    else:
        bands = np.flatnonzero(lacking)
        runs = np.split(bands, np.flatnonzero(np.diff(bands) > 1) + 1)
        listed = ",".join(f"{run[0]}-{run[-1]}" for run in runs if run.size)
        remedy = f"Leave the other bands out with --bad-bands {listed}."
    return (
        f"goes from {known[0]:g} to {known[-1]:g} nm{' with a hole' if holes[1:-1].any() else ''}, "
        f"and does not cover the camera's {wanted.min():g} to {wanted.max():g} nm. {remedy}"
    )
