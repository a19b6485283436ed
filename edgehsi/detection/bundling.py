"""`detector`: writing a detector's bundle, from a camera's bands and the spectra to seek."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from edgehsi import __version__
from edgehsi.alarms.board import Board
from edgehsi.detection.targets import Target, Units, targets_in, warn_of_like_targets
from edgehsi.errors import InputError, listing, require_that
from edgehsi.files.safe_writing import check_folder, staged_folder
from edgehsi.formats.artefacts.bundle import MANIFEST, Bundle, SelfTestLines, store
from edgehsi.formats.artefacts.detector_spec import DEFAULT_SIZE_PIXELS, MAX_TARGETS, detector_for
from edgehsi.formats.artefacts.manifest import FORMAT_VERSION, InputSpec, Manifest, StoredFile
from edgehsi.formats.classes import ClassInfo, default_colour
from edgehsi.formats.cubes.cube import Layout, Metadata, ReadOptions
from edgehsi.formats.cubes.envi import read_layout, read_metadata
from edgehsi.formats.cubes.envi_header import read_header
from edgehsi.formats.cubes.opening import open_raster
from edgehsi.formats.cubes.wavelength_file import with_wavelengths
from edgehsi.formats.labels.naming import name_key
from edgehsi.formats.spectra import Spectra, read_spectra
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.detector.backend import DetectorBackend, macs_per_pixel
from edgehsi.runtime.backends.stepper import scene_output

# A quiet background lets the rest stand out. Black is taken: it means unclassified.
_OWN_CLASSES = (ClassInfo(1, "background", (70, 70, 70)), ClassInfo(2, "anomaly", (255, 255, 255)))
_RESERVED_NAMES = ("background", "anomaly", "unknown", "unclassified")
_STEP_PIXELS = 2**18  # bounds a step's scores, whatever block is asked for
_GROUND_REFLECTANCE = (0.02, 0.8)  # from water to snow
_GROUND_OVER_TARGET = 10  # ground is seldom this many times brighter than a target, or darker
_STORED_LINES = 16
_STORED_SAMPLES = 48
_STORED_LEVEL = 1000  # counts, where no target gives the units
_SPECTRA_SUFFIXES = (".csv", ".tsv", ".txt", ".sli")
_NO_CAMERA = "is not a camera's cube or header. Give one of those first, and spectra as --target."


@dataclass(frozen=True)
class DetectorRequest:
    """The arguments of `edgehsi detector`. `camera` is a cube, or only an ENVI header."""

    camera: Path
    targets: tuple[Path, ...] = ()
    size: int = DEFAULT_SIZE_PIXELS
    target_units: Units | None = None
    correction: Correction = field(default_factory=Correction)
    reading: ReadOptions = field(default_factory=ReadOptions)


@dataclass(frozen=True)
class DetectorResult:
    """What `detector` reports.

    Attributes:
        target_units: By each target's name, the units that its file was taken to be in.
        needs_white: The targets are reflectance, and this camera's lines are not known to be.
    """

    bundle: Path
    classes: tuple[ClassInfo, ...]
    size: int
    lookahead_lines: int
    target_units: dict[str, Units]
    needs_white: bool


def write_detector(request: DetectorRequest, out: Path, force: bool = False) -> DetectorResult:
    """Write a bundle that flags anomalies, and any targets."""
    require_that(
        bool(request.targets or not request.target_units), "--target-units needs --target."
    )
    check_folder(out, MANIFEST, force)
    for path in (request.camera, *request.targets):
        if out.resolve() in path.resolve().parents:
            raise InputError(f"{path}: is an input, and is inside {out}. Choose another --out.")
    camera = Corrector(request.camera, *_describe_camera(request), request.correction)
    files = [read_spectra(path) for path in request.targets]
    _check_count(files)
    targets = [each for file in files for each in targets_in(file, camera, request.target_units)]
    manifest = _manifest(camera.spec, targets, request.size)
    warn_of_like_targets(targets)
    with staged_folder(out, MANIFEST, force) as folder:
        stored = store(folder, manifest.stored_lines.name, _self_test_lines(manifest).to_bytes())
        Bundle(folder, replace(manifest, stored_lines=stored)).save_manifest()
    needs_white = manifest.input.values == "reflectance" and camera.spec.values != "reflectance"
    units = {each.name: each.units for each in targets}
    return DetectorResult(
        out, manifest.classes, request.size, manifest.lookahead_lines, units, needs_white
    )


def _check_count(files: Sequence[Spectra]) -> None:
    count = sum(len(file.names) for file in files)
    if count <= MAX_TARGETS:
        return
    largest = max(files, key=lambda file: len(file.names))
    if len(largest.names) == 1:
        raise InputError(f"{count} targets are more than {MAX_TARGETS}. Keep those that you seek.")
    in_all = f", which makes {count:,} in all" if len(files) > 1 else ""
    raise InputError(
        f"{largest.path}: has {len(largest.names):,} spectra{in_all}, and a detector seeks at most "
        f"{MAX_TARGETS}. Name each that you seek, as in --target '{largest.path}:"
        f"{largest.names[0]}'. It has {listing(largest.names)}."
    )


def _manifest(camera: InputSpec, targets: Sequence[Target], size: int) -> Manifest:
    spec = detector_for(size, tuple(tuple(each.values.tolist()) for each in targets))
    bands = _input_for(camera, targets)
    return Manifest(
        format_version=FORMAT_VERSION,
        written_by=f"edgehsi {__version__}",
        model="detector",
        parameters=0,
        macs_per_pixel=macs_per_pixel(bands, spec),
        input=bands,
        classes=_classes(targets),
        lookahead_lines=spec.lookahead_lines,
        states=(),
        max_step_pixels=_STEP_PIXELS,
        graphs=(),
        stored_lines=StoredFile("stored_lines.npz", ""),
        verification=None,
        detector=spec,
    )


def _describe_camera(request: DetectorRequest) -> tuple[Layout, Metadata]:
    path = request.camera
    if path.suffix.lower() in _SPECTRA_SUFFIXES:
        raise InputError(f"{path}: {_NO_CAMERA}")
    if path.suffix.lower() != ".hdr" or "*" in path.name:
        cube = open_raster(path, request.reading)
        return cube.layout, replace(cube.metadata, references={})
    header = read_header(path)
    layout = read_layout(header)
    if "spectral library" in (header.word("file type") or "").lower():
        raise InputError(f"{path}: {_NO_CAMERA}")
    wavelengths = request.reading.wavelengths
    return layout, with_wavelengths(read_metadata(header), layout.bands, path, wavelengths)


def _input_for(camera: InputSpec, targets: Sequence[Target]) -> InputSpec:
    """What a flight's lines must be, so that it can warn of lines in other units."""
    if not targets:
        return replace(camera, values="any", dark_subtracted=False)
    stored = [each for each in targets if each.units == "camera" and camera.values == "stored"]
    if not stored:
        return replace(camera, values="reflectance", level_range=_GROUND_REFLECTANCE)
    if len(stored) < len(targets):
        raise InputError(
            f"{stored[0].file}: is in the camera's own units, and other targets are reflectance. "
            "Add --dark and --white to convert it, or make two detectors."
        )
    levels = [float(each.values.mean()) for each in targets]
    lowest = min(levels) / _GROUND_OVER_TARGET
    highest = max(levels) * _GROUND_OVER_TARGET
    return replace(camera, level_range=(lowest, highest))


def _classes(targets: Sequence[Target]) -> tuple[ClassInfo, ...]:
    classes = list(_OWN_CLASSES)
    taken = set(_RESERVED_NAMES)
    for class_id, target in enumerate(targets, len(classes) + 1):
        if name_key(target.name) in taken:
            raise InputError(f"{target.file}: the name '{target.name}' is taken. Rename it there.")
        taken.add(name_key(target.name))
        classes.append(ClassInfo(class_id, target.name, default_colour(class_id)))
    return tuple(classes)


def _self_test_lines(manifest: Manifest) -> SelfTestLines:
    """Made-up ground with an anomaly and each target in it, and this machine's result for them."""
    assert manifest.detector
    bands = manifest.input
    rng = np.random.default_rng(0)
    level = np.sqrt(np.prod(bands.level_range)) if bands.level_range else _STORED_LEVEL
    shape = _STORED_LINES, bands.bands, _STORED_SAMPLES
    brightness = rng.uniform(0.7, 1.3, (_STORED_LINES, 1, _STORED_SAMPLES))
    values = (level * brightness * rng.normal(1, 0.02, shape)).astype(np.float32)
    objects = [level * np.linspace(0.2, 2, bands.bands), *manifest.detector.targets]
    for n, spectrum in enumerate(objects):
        values[(4 + 5 * n) % _STORED_LINES, :, (4 + 11 * n) % _STORED_SAMPLES] = spectrum
    valid = np.ones((_STORED_LINES, _STORED_SAMPLES), bool)
    backend = DetectorBackend(manifest, _STORED_SAMPLES, _STORED_LINES, probabilities=True)
    with backend, Board(silent=True).in_use():  # made-up ground is no cause for alarm
        return SelfTestLines(values, valid, scene_output(backend, values, valid).probabilities)
