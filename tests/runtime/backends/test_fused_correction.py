"""The kernel's fused correction, held to the general one on random cameras."""

import copy
from unittest import mock

import numpy as np
import pytest

from edgehsi import Correction
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.kernel_weights import FEATURES
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.choice import open_kernel
from edgehsi.runtime.backends.native import library, reorder
from tests.support import scenes

pytestmark = pytest.mark.skipif(not library.builds(), reason="there was no compiler")

LINES = 24
DARK = 100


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


def corrector_for(backend, raw, metadata, correction):
    layout = Layout(*raw.shape[1:], raw.dtype)
    return Corrector("camera", layout, metadata, correction, backend.manifest.input)


def general(backend, corrector, raw):
    values, valid = backend.input_buffers(len(raw))
    corrector.apply(raw, values, valid)
    return backend.prepare(values)[:, :FEATURES] * valid[:, None], valid


def fused(backend, corrector, raw, block):
    valid = np.empty(raw.shape[:2], np.float32)
    parts = (slice(start, start + block) for start in range(0, len(raw), block))
    features = np.concatenate([backend.from_counts(corrector, raw[p], valid[p]) for p in parts])
    return features[:, :FEATURES] * valid[:, None], valid


@pytest.mark.parametrize("build", library.builds())
def test_it_equals_the_general_correction(bundle, build, tmp_path):
    for seed in range(60):
        rng = np.random.default_rng([seed, len(build)])
        camera = random_camera(rng, tmp_path)
        raw, block = camera[0], int(rng.choice([1, 5, LINES]))
        with open_kernel(
            open_bundle(bundle), raw.shape[1], threads=1 + seed % 2, build=build
        ) as kernel:
            ours, theirs = corrector_for(kernel, *camera), corrector_for(kernel, *camera)
            found, expected = fused(kernel, ours, raw, block), general(kernel, theirs, raw)
        np.testing.assert_array_equal(found[1], expected[1], f"seed {seed}")
        np.testing.assert_allclose(found[0], expected[0], 1e-3, 1e-3, err_msg=f"seed {seed}")
        assert ours.faulty_bands.named == theirs.faulty_bands.named, seed


@pytest.fixture
def flawed(tmp_path):
    """Dead cells, a bad band, other wavelengths and a stuck band, in big-endian BIP."""
    raw, dead = scenes.fields(LINES, 40)[0], np.zeros((40, 24), bool)
    dead[[0, 7, 39], [11, 0, 23]] = True
    files, expose = references(np.random.default_rng(0), tmp_path, dead.shape, dead)
    raw = expose(raw).astype(">u2")
    raw[..., 11] = 900
    return (
        raw,
        Metadata(tuple(np.add(scenes.WAVELENGTHS, 6.0))),
        Correction(**files, bad_bands=(4,)),
    )


def test_a_flawed_camera_stays_on_the_fast_path(bundle, flawed):
    with open_kernel(open_bundle(bundle), 40) as kernel:
        corrector = corrector_for(kernel, *flawed)
        fused(kernel, corrector, flawed[0], LINES)
        with mock.patch.object(corrector, "apply", side_effect=AssertionError("the slow path")):
            assert fused(kernel, corrector, flawed[0], LINES)[1].all()
    assert corrector.faulty_bands.named == {11: "stuck"}  # though one of its cells is dead


def test_new_references_are_taken_up(bundle, flawed):
    with open_kernel(open_bundle(bundle), 40) as kernel:
        corrector = corrector_for(kernel, *flawed)
        before = fused(kernel, corrector, flawed[0], LINES)[0]
        corrector.references = copy.copy(corrector.references)
        corrector.references.gain = corrector.references.gain * np.linspace(1, 2, 24)[:, None]
        after = fused(kernel, corrector, flawed[0], LINES)[0]
        np.testing.assert_allclose(after, general(kernel, corrector, flawed[0])[0], 1e-3, 1e-3)
    assert np.abs(after - before).max() > 0.1


@pytest.mark.parametrize("build", library.builds())
@pytest.mark.parametrize("dtype", ["u1", "u2", ">u2", "f4", ">f4"])
def test_any_order_becomes_native_bil(build, dtype):
    rng = np.random.default_rng(0)
    for shape in ((2, 16, 16), (3, 67, 17), (1, 33, 270), (2, 15, 40), (2, 1, 1)):
        counts = rng.integers(0, 60_000, shape).astype(dtype)
        for interleave in ("bil", "bip", "bsq"):
            out = np.empty(counts.transpose(0, 2, 1).shape, counts.dtype.newbyteorder("="))
            reorder.to_native_bil(library.load(build), in_memory_as(counts, interleave), out)
            np.testing.assert_array_equal(out, counts.transpose(0, 2, 1))
