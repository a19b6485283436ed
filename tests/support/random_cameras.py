"""Random cameras with every fault, and a check of the C on them. It needs only the base install."""

import numpy as np

from edgehsi.alarms.board import Board
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.native.correction import NativeCorrection
from edgehsi.runtime.backends.native.packing import aligned
from tests.support import scenes

LINES = 24
DARK = 100
LINES_BEFORE = 110  # so that the diagnosis, which takes one line in 128, meets one of ours


def in_memory_as(raw, interleave):
    axes = {"bil": (0, 2, 1), "bip": (0, 1, 2), "bsq": (2, 0, 1)}[interleave]
    return np.ascontiguousarray(raw.transpose(axes)).transpose(np.argsort(axes))


def references(rng, folder, shape, dead):
    """A dark and a white with vignetting, and what they do to a value."""
    dark = rng.normal(DARK, 5, shape)
    response = rng.uniform(0.5, 1.5, shape[1]) * rng.uniform(0.8, 1, shape)
    files = {"dark": dark, "white": dark + np.where(dead, -1, response)}
    files = {k: scenes.write_envi(folder / f"{k}.hdr", v[None]) for k, v in files.items()}
    return files, lambda values: values * response + dark


def random_camera(rng, folder):
    """Counts with some of every fault that the correction knows, and their settings."""
    samples = int(rng.choice([5, 16, 40, 67]))
    shifted, finer = (
        np.add(scenes.WAVELENGTHS, 6.0),
        np.linspace(*np.take(scenes.WAVELENGTHS, [0, -1]), 61),
    )
    wavelengths = [scenes.WAVELENGTHS, shifted, finer][rng.integers(3)]
    raw = scenes.fields(LINES, samples, wavelengths=np.array(wavelengths))[0].astype(float)
    bands, dtype = len(wavelengths), np.dtype(rng.choice(["u2", ">u2", "i2", ">i2", "f4", ">f4"]))
    settings = {"bad_bands": tuple(rng.choice(bands - 2, rng.integers(3)) + 1)}
    settings |= {
        "no_data": [None, 0, 777][rng.integers(3)],
        "saturation": [None, 32_767][rng.integers(2)],
    }
    dead = rng.random((samples, bands)) < rng.choice([0, 0.01, 0.1])
    if rng.random() < 0.7:
        dead[rng.integers(samples)] |= rng.random() < 0.3  # a blind sample
        dead[:, rng.integers(bands)] |= rng.random() < 0.3
        files, expose = references(rng, folder, (samples, bands), dead)
        settings, raw = settings | files, expose(raw)
        raw[:, dead] = rng.choice([0, 777, 32_767, np.nan if dtype.kind == "f" else 1], dead.sum())
    for _ in range(rng.integers(3)):  # stuck bands, which start and may end
        start, end = rng.integers(6), rng.choice([LINES, LINES - 4])
        raw[start:end, :, rng.integers(bands)] = rng.choice([0, 777, 16_383, 32_767])
    for value in (777, 32_767, *[np.nan, np.inf] * (dtype.kind == "f")):
        raw[tuple(rng.integers(raw.shape))] = value
    raw[rng.integers(LINES), : samples // 2, rng.integers(bands)] = 32_767
    raw[rng.integers(LINES), :2] = 0
    raw = in_memory_as(raw.astype(dtype), rng.choice(["bil", "bip", "bsq"]))
    return raw, Metadata(tuple(wavelengths)), Correction(**settings)


def unusual_camera(rng, folder):
    """One with bands in any order or spacing, any width, 8 bits, or references of other kinds."""
    samples = int(rng.choice([1, 3, 17, 31, 33, 64, 80, 131]))
    wavelengths = np.linspace(400, 900, rng.choice([9, 24, 50, 170]))
    overlapping = np.concatenate([wavelengths[: len(wavelengths) // 2 + 2], wavelengths[4:] + 1])
    wavelengths = [wavelengths, wavelengths[::-1], overlapping][rng.integers(3)]
    dtype, bands = np.dtype(rng.choice(["u1", "u2", "i2", ">i2", "f4"])), len(wavelengths)
    raw = scenes.fields(LINES, samples, wavelengths=wavelengths)[0] / 25
    settings, about = {"saturation": [None, 255][rng.integers(2)]}, {}
    kind = rng.integers(4)
    if kind == 0:
        settings["dark"] = 20.0
    elif kind == 1:
        about = {"gains": tuple(rng.uniform(1, 2, bands)), "offsets": tuple(rng.normal(size=bands))}
    elif kind == 2:
        files, _ = references(rng, folder, (samples, bands), rng.random((samples, bands)) < 0.05)
        settings |= files
    raw -= 100 * (dtype.kind != "u") * rng.integers(2)
    raw[rng.integers(6) :, :, rng.integers(bands)] = rng.choice([0, 77, 255])
    raw[rng.integers(LINES), :, rng.integers(bands)] = 255
    raw[rng.integers(LINES), samples // 2 :] = 9
    raw[rng.integers(LINES)] = 0
    for value in (255, *[np.nan, -np.inf, 1e20, -1e20] * (dtype.kind == "f")):
        raw[tuple(rng.integers(raw.shape))] = value
    raw = in_memory_as(raw.astype(dtype), rng.choice(["bil", "bip", "bsq"]))
    return raw, Metadata(tuple(wavelengths), **about), Correction(**settings)


def corrected(apply, camera, model, block):
    """The values and the flags, in buffers that held rubbish, and all else that is said of them."""
    raw = camera[0]
    values = aligned(LINES * model.bands * raw.shape[1]).reshape(LINES, model.bands, -1)
    values[:] = np.nan
    valid, board = np.full(raw.shape[:2], np.nan, "f4"), Board(silent=True)
    with board.in_use():
        corrector = Corrector("camera", Layout(*raw.shape[1:], raw.dtype), *camera[1:], model)
        corrector.diagnosis.is_due(LINES_BEFORE)
        for rows in (slice(start, start + block) for start in range(0, LINES, block)):
            apply(corrector, raw[rows], values[rows], valid[rows])
    alarms = sorted((alarm.name, alarm.short) for alarm in board.alarms())
    return values, valid, (alarms, corrector.faulty_bands.named, +corrector.bad_pixels._causes)


def check_native_correction(build, seed, folder):
    rng = np.random.default_rng(seed)
    camera = [random_camera, unusual_camera][rng.integers(2)](rng, folder)
    model = InputSpec(
        scenes.BANDS,
        tuple(scenes.WAVELENGTHS),
        [(), (0,), (7, 8, 23)][rng.integers(3)],
        level_range=(1500, 3000),
        gains_applied=True,
        typical=tuple(scenes.signatures().mean(axis=0)),
    )
    block = int(rng.choice([1, 5, LINES]))
    in_c = NativeCorrection(library.load(build), keep_cached=bool(rng.integers(2)))
    values, valid, said = corrected(in_c.apply, camera, model, block)
    expected = corrected(Corrector.apply, camera, model, block)
    np.testing.assert_array_equal(valid, expected[1], f"seed {seed}")
    rounding = 1e-6 * np.abs(expected[0]).max(axis=1, keepdims=True)  # of each pixel's largest
    assert (np.abs(values - expected[0]) <= rounding).all(), seed
    assert said == expected[2], (seed, said, expected[2])
