"""A recording is used in place, and one that shrinks meanwhile is an error, never a crash."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from edgehsi import open_cube
from edgehsi.errors import InputError
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.sources.recording import MappedReader
from tests.support.scenes import read_map, write_envi


@pytest.fixture
def header(scene, tmp_path):
    return write_envi(tmp_path / "flight.hdr", np.tile(scene.array, (10, 1, 1)))


def is_mapped(lines):
    return not lines.flags.writeable


@pytest.mark.parametrize("seed", range(30))
def test_it_gives_what_was_stored(seed, tmp_path):
    rng = np.random.default_rng(seed)
    cube = rng.integers(1, 200, rng.integers(2, 40, 3)).astype(rng.choice(["u1", "i2", "f4"]))
    layout = (
        rng.choice(["bil", "bip", "bsq"]),
        rng.choice(["<", "<", ">"]),
        rng.choice([0, 3, 5000]),
    )
    for n, part in enumerate(np.array_split(cube, 2)):
        write_envi(tmp_path / f"raw_{n}.hdr", part, *layout)
    with (reader := MappedReader(open_cube(tmp_path))):
        for start in range(0, len(cube), step := rng.integers(1, 9)):
            stop = min(start + step, len(cube))
            np.testing.assert_array_equal(reader.read(start, stop), cube[start:stop])
            reader.confirm()


def test_it_copies_without_the_guard(header, monkeypatch):
    first, second = MappedReader(cube := open_cube(header)), MappedReader(cube)
    with first, second:
        assert is_mapped(first.read(0, 8)) and not is_mapped(second.read(0, 8))
    with second:
        assert is_mapped(second.read(0, 8))
    monkeypatch.setattr(library, "builds", list)
    with first:
        assert not is_mapped(first.read(0, 8))


def test_a_file_that_shrinks_and_grows_again_is_noticed(header):
    data = header.with_suffix(".img")
    with (reader := MappedReader(open_cube(header))):
        lines, whole = reader.read(100, 132), data.read_bytes()
        os.truncate(data, 0)
        assert not lines.any()
        data.write_bytes(whole)
        with pytest.raises(InputError, match="shrank"):
            reader.confirm()


@pytest.mark.parametrize("backend", ["native", "onnxruntime"])
@pytest.mark.parametrize("lines_left", [0, 191.9, 200])
def test_a_flight_keeps_only_true_rows_of_a_file_that_shrinks(
    backend, lines_left, header, bundle, classify, cli, monkeypatch, tmp_path
):
    """Inside the lines in use; within their last page, which raises no signal; and after them."""
    cube, prepare, batches = open_cube(header).read(), Core.prepare, []

    def shrink_and_prepare(core, raw, *rest):
        batches.append(len(raw))
        if sum(batches) == 192:
            os.truncate(header.with_suffix(".img"), int(lines_left * cube[0].nbytes))
        return prepare(core, raw, *rest)

    flags = ("--out", tmp_path / "map.hdr", "--backend", backend, "--block", 64)
    with monkeypatch.context() as patch:
        patch.setattr("edgehsi.runtime.backends.base.STEP_PIXELS", 640)
        patch.setattr(Core, "prepare", shrink_and_prepare)
        assert "shrank" in cli.refuses("stream", bundle, header, *flags)
    kept = 192 if lines_left > 192 else 128
    np.testing.assert_array_equal(read_map(tmp_path / "map.hdr"), classify(cube[:kept]))


def test_a_bus_error_elsewhere_still_ends_the_process(header, tmp_path):
    program = f"""
import os, resource, numpy, edgehsi
from edgehsi.runtime.sources.recording import MappedReader
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
other = numpy.memmap("other", mode="w+", shape=9000)
with (reader := MappedReader(edgehsi.open_cube({str(header)!r}))):
    reader.read(0, 8)
    os.truncate("other", 0)
    other.sum()
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, timeout=60)
    assert done.returncode == -signal.SIGBUS
