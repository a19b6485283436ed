"""Pixel formats, and the padding after rows."""

import numpy as np
import pytest

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.runtime.genicam.pixels import FORMATS, unpack
from tests.support.fake_camera import CODES, packed
from tests.support.strict_cameras import Basler


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("mono12p", [0x412, 0x563]),
        ("mono12packed", [0x124, 0x563]),
        ("mono10packed", [0x048, 0x15B]),
        ("mono10p", [0x012, 0x18D, 0x385, 0x269]),
    ],
)
def test_each_packing_of_known_bytes(name, counts):
    data = np.array([0x12, 0x34, 0x56, 0x78, 0x9A], np.uint8)
    assert unpack(data, FORMATS[name], len(counts), 1).tolist() == [counts]


@pytest.mark.parametrize("name", CODES)
def test_any_size_and_padding_comes_back_as_new_counts(name):
    rng, pixel_format = np.random.default_rng(0), FORMATS[name.lower()]
    assert pixel_format.code == CODES[name]
    for width, height, padding in rng.integers((1, 1, 0), (12, 5, 4), (60, 3)).tolist():
        frame = rng.integers(2**pixel_format.bits, size=(height, width))
        rows = frame if padding else [frame]
        data = np.array([*b"".join(packed(row, name) + b"\xff" * padding for row in rows)], "u1")
        assert len(data) == pixel_format.frame_size(width, height, padding)
        counts = unpack(data, pixel_format, width, height, padding)
        assert np.array_equal(counts, frame) and not np.shares_memory(counts, data)


@pytest.mark.parametrize("name", ["Mono10", "Mono10p", "Mono10Packed"])
def test_ten_bits_are_full_at_1023(name, capture, frames):
    taken = capture(Basler(frames // 4), pixel_format=name)
    assert np.array_equal(taken.frames, frames[:3] // 4)
    assert taken.source.saturation.stated() == 1023


@pytest.mark.parametrize(
    ("release", "padding", "trailer", "features", "keys", "guessed"),
    [
        (26, 16, 0, {}, {}, False),
        (26, 3, 100, {}, {}, False),
        (26, 0, 48, {}, {}, False),
        (20, 16, 0, {}, {}, True),
        (20, 0, 100, {}, {}, True),
        (20, 0, 8, {}, {}, False),
        (20, 16, 100, {"LinePitch": 96}, {}, False),
        (20, 16, 100, {}, {"row_padding": 16}, False),
        (20, 0, 48, {}, {"row_padding": 0}, False),
    ],
)
def test_padding_is_left_out_and_a_guess_at_it_is_warned_of(
    release, padding, trailer, features, keys, guessed, capture, frames, events
):
    camera = Basler(frames, **features)
    camera.padding, camera.trailer = padding, trailer
    assert np.array_equal(capture(camera, release, exposure_ms=2, **keys).frames, frames[:3])
    assert [event.kind for event in events] == [AlarmKind.PADDING_GUESSED] * guessed


def test_frames_that_cannot_be_what_was_set_are_refused(capture, frames):
    with pytest.raises(InputError, match="no room for 4 after each row"):
        capture(camera := Basler(frames), row_padding=4)
    camera.leader = lambda: (40, 24, CODES["Mono8"])
    with pytest.raises(InputError, match="sends 40 by 24 of format 0x01080001"):
        capture(camera)
