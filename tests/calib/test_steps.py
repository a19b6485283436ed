"""The GPU's step: its length, how steady that is, and how it is torn down."""

import dataclasses
import gc
import itertools
import math
import threading

import numpy as np
import pytest

import edgehsi
from edgehsi.bench.camera import UnpacedSource, plain_camera
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.runtime.backends.choice import BackendChoice, open_backend
from edgehsi.runtime.backends.self_test import step_length_error
from edgehsi.runtime.backends.stepper import SteadyLength, Stepper, joined_outputs, scene_output
from edgehsi.runtime.backends.tensor_rt import TensorRtBackend
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.classifier.rows import Refusal
from edgehsi.runtime.flight.pipeline import Pipeline
from edgehsi.runtime.sources.base import just_arrived


@pytest.fixture
def opened(gpu, own_bundle, cli):
    cli("build", own_bundle, "--samples", 40)
    bundle = open_bundle(own_bundle)
    with open_backend(bundle, 40, BackendChoice("tensorrt"), probabilities=True)[0] as backend:
        yield bundle, backend


@pytest.mark.parametrize(
    ("cpu_pixels", "macs", "lines"),
    [(2048, 430_000, 25), (2048, 16_200_000, 3), (512, 5_663_000_000, 1), (2**18, 10_000, 3276)],
)
def test_only_a_light_network_gets_a_longer_step_than_on_the_cpu(bundle, cpu_pixels, macs, lines):
    manifest = open_bundle(bundle).manifest
    manifest = dataclasses.replace(manifest, max_step_pixels=cpu_pixels, macs_per_pixel=macs)
    assert TensorRtBackend.block_limit(manifest, 640) == lines


@pytest.mark.parametrize("mean", [1.2, 1.5, 3, 6.5, 11, 40])
def test_jitter_seldom_changes_the_length(mean):
    steady, arrivals = SteadyLength(16), np.random.default_rng(0).poisson(mean - 1, 2000) + 1
    lengths = np.array([steady.after(int(lines)) for lines in arrivals])
    assert np.mean(np.diff(lengths) != 0) < 0.03
    assert lengths.mean() == pytest.approx(min(mean, 16), rel=0.35)


def test_the_length_follows_a_change_of_rate():
    steady = SteadyLength(16)
    for lines in (2, 16, 5, 1):
        assert [steady.after(lines) for _ in range(50)][-1] == pytest.approx(lines, rel=0.4)


def test_the_self_test_takes_steps_of_just_one_length(opened):
    bundle, backend = opened
    for length in range(1, backend.block + 1):
        backend.step(*backend.input_buffers(length))
        backend.reset()
        before = backend.shape_changes
        assert step_length_error(backend, bundle.stored_lines(), length)[0] < 1e-4
        assert backend.shape_changes == before


@pytest.mark.parametrize("seed", range(3))
def test_held_lines_give_the_same_output_in_steady_steps(opened, scene, seed):
    backend, rng = opened[1], np.random.default_rng(seed)
    values = np.tile(scene.array, (6, 1, 1)).transpose(0, 2, 1).astype(np.float32)
    valid = (rng.random((len(values), 40)) > 0.05).astype(np.float32)
    expected = scene_output(backend, values, valid)
    stepper, before = Stepper(backend), backend.shape_changes
    stepper.may_hold = True
    cuts = [0, *np.cumsum(rng.integers(5, 9, len(values) // 8)), len(values)]
    parts = [stepper.feed(values[a:b], valid[a:b]) for a, b in itertools.pairwise(cuts)]
    found = joined_outputs([*itertools.chain(*parts), *stepper.finish()])
    np.testing.assert_allclose(found.probabilities, expected.probabilities, atol=1e-5)
    assert stepper.steps > 30 and backend.shape_changes - before <= 5


def test_a_camera_that_pauses_leaves_no_line_waiting(opened):
    bundle, backend = opened
    camera, written, caught_up = plain_camera(bundle, 40), [], threading.Event()
    due = 35 - bundle.manifest.lookahead_lines

    class Pausing(UnpacedSource):
        def read(self, most, stop):
            yield from (just_arrived(camera.lines(lines)) for lines in (16, 16, 3))
            assert caught_up.wait(10)

    def write(rows):
        written.append(len(rows))
        if sum(written) == due:
            caught_up.set()

    core = Core(camera.corrector, backend, Refusal(max_novelty=math.inf))
    Pipeline(Pausing(camera, 0), core, [write], threading.Event()).run()
    assert sum(written) == 35


def test_a_classifier_that_is_dropped_unclosed_is_torn_down_in_order(gpu, own_bundle, cli, scene):
    cli("build", own_bundle, "--samples", 40)
    classifier = edgehsi.StreamClassifier(own_bundle, backend="tensorrt")
    classifier.push(scene.array)
    gpu.cuda.events.clear()
    del classifier
    gc.collect()
    order = ["context", "engine", "runtime", "buffer", "event", "stream"]
    assert list(dict.fromkeys(gpu.cuda.events)) == order
