"""Both passes in C over a camera's counts, held to the general correction on random cameras."""

import copy
import ctypes
from unittest import mock

import numpy as np
import pytest

from edgehsi import Correction, EdgeHSIError, StreamClassifier
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.artefacts.kernel_weights import FEATURES
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.choice import open_kernel
from edgehsi.runtime.backends.native import library, reorder
from edgehsi.runtime.backends.native.correction import PackedCorrection, open_correction
from tests.support import scenes
from tests.support.random_cameras import (
    LINES,
    check_native_correction,
    in_memory_as,
    random_camera,
    references,
)

pytestmark = pytest.mark.skipif(not library.builds(), reason="there was no compiler")

SEEDS = 80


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
        assert ours.bad_pixels._causes == theirs.bad_pixels._causes, seed


@pytest.mark.parametrize("build", library.builds())
def test_the_pass_for_other_back_ends_equals_it_too(build, tmp_path):
    for seed in range(SEEDS):
        check_native_correction(build, [seed, len(build)], tmp_path)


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
        with mock.patch.object(corrector, "doubtful_line", side_effect=AssertionError("slow path")):
            assert fused(kernel, corrector, flawed[0], LINES)[1].all()
    assert corrector.faulty_bands.named == {11: "stuck"}  # though one of its cells is dead


def graph_map(bundle, flawed):
    raw, metadata, correction = flawed
    settings = {"wavelengths_nm": metadata.wavelengths_nm, "correction": correction}
    with StreamClassifier(bundle, backend="onnxruntime", **settings) as classifier:
        return np.concatenate([classifier.push(raw).labels, classifier.flush().labels])


@pytest.mark.parametrize("model", ["linenet", "acas2f2n"])  # in pieces, and into one buffer
def test_a_graph_is_fed_in_c_and_makes_the_same_map_without_it(trained, model, flawed, tmp_path):
    bundle = trained(model).bundle
    with mock.patch.object(Corrector, "apply", side_effect=AssertionError("the slow path")):
        in_c = graph_map(bundle, flawed)
    assert len(np.unique(in_c)) > 2
    with mock.patch.object(library, "FOLDER", tmp_path):
        np.testing.assert_array_equal(graph_map(bundle, flawed), in_c)
    with mock.patch.object(library, "load", side_effect=EdgeHSIError("it does not load")):
        np.testing.assert_array_equal(graph_map(bundle, flawed), in_c)
    as_doubles = flawed[0].astype(float), *flawed[1:]
    np.testing.assert_array_equal(graph_map(bundle, as_doubles), in_c)


@pytest.fixture
def camera(flawed):
    """A corrector, its counts, and buffers for what it makes of them."""
    raw = flawed[0]
    corrector = Corrector("camera", Layout(40, 24, raw.dtype), *flawed[1:])
    return corrector, raw, np.empty((LINES, 24, 40), "f4"), np.empty((LINES, 40), "f4")


def test_the_pass_keeps_a_stuck_band_in_c_and_takes_up_new_references(camera):
    corrector, raw, values, valid = camera
    in_c = open_correction(keep_cached=True)
    in_c.apply(*camera)
    before = values.copy()
    corrector.references = corrector.references.for_exposure(2)
    with mock.patch.object(corrector, "doubtful_line", side_effect=AssertionError("the slow path")):
        in_c.apply(corrector, raw, values, valid)
    np.testing.assert_allclose(values, before / 2, 1e-5)


def test_the_pass_refuses_buffers_that_do_not_fit(camera):
    corrector, raw, values, valid = camera
    for arrays in ((raw, values[1:], valid), (raw[:, 1:], values, valid)):
        with pytest.raises(EdgeHSIError, match="sizes that do not fit"):
            open_correction(keep_cached=True).apply(corrector, *arrays)


@pytest.mark.parametrize("table", ["steps", "dead_cells", "outputs", "taps", "runs"])
def test_the_pass_refuses_a_table_that_points_outside(camera, table):
    kernel = library.load(library.fastest())
    packed = PackedCorrection(camera[0], (), kernel)
    for place in (-1, 24 * 40):
        ctypes.c_int32.from_address(getattr(packed.struct, table).data).value = place
        assert kernel.scratch_floats(packed.struct) == library.SIZE_MISMATCH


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
