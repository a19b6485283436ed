import numpy as np
import pytest

from edgehsi import Correction, EdgeHSIError, InputError, StreamClassifier
from tests.support.scenes import write_envi


def test_a_callback_with_counters_a_gap_and_one_reused_frame(bundle, scene, classify):
    frame, parts = np.empty((24, 40), np.uint16), []
    with StreamClassifier(bundle, samples=40) as classifier:
        for line in [*range(20), *range(23, 48)]:
            frame[:] = scene.array[line].T
            parts.append(classifier.push(frame.T, counter=500 + line, timestamp=line / 10))
        assert len(parts[classifier.lookahead_lines - 1]) == 0
        assert len(parts[classifier.lookahead_lines]) == 1
        parts.append(classifier.flush())
    labels, flags, counters, times = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("labels", "flags", "counters", "timestamps")
    )
    expected = [classify(scene.array[:20]), np.zeros((3, 40)), classify(scene.array[23:])]
    np.testing.assert_array_equal(labels, np.concatenate(expected))
    assert flags.tolist() == [0] * 20 + [2] * 3 + [4] + [0] * 24
    assert counters.tolist() == list(range(500, 548))
    assert times[30] == 3


def test_a_counter_that_resets_is_a_break_and_adds_no_rows(bundle, scene):
    with StreamClassifier(bundle) as classifier:
        parts = [classifier.push(scene.array[:9], counter=c) for c in (70, 0)] + [
            classifier.flush()
        ]
    assert np.concatenate([part.flags for part in parts]).tolist() == [0] * 9 + [4] + [0] * 8


def test_a_confidence_threshold(bundle, scene):
    with StreamClassifier(bundle, min_confidence=0.95) as classifier:
        rows = classifier.push(scene.array)
    assert 0 < (rows.labels == 0).mean() < 1
    np.testing.assert_array_equal(rows.labels == 0, rows.confidence < 0.95)


def test_misuse_is_explained_and_loses_nothing(bundle, scene, caplog):
    with StreamClassifier(bundle) as classifier:
        assert len(classifier.flush()) == 0
        with pytest.raises(InputError, match="has 23 bands"):
            classifier.push(scene.array[..., 1:])
        classifier.push(scene.array[:2])
        with pytest.raises(InputError, match="39 samples"):
            classifier.push(scene.array[:, 1:])
    assert "closed with 2 lines unclassified" in caplog.text
    with pytest.raises(EdgeHSIError, match="closed"):
        classifier.push(scene.array)
    with pytest.raises(InputError, match="Did you mean 'tensorrt'"):
        StreamClassifier(bundle, backend="tensort")


def test_a_long_gap_comes_a_piece_at_a_time(bundle, scene, classify):
    with StreamClassifier(bundle, probabilities=True) as classifier:
        parts = [classifier.push(scene.array[:20], counter=0, timestamp=0)]
        parts.append(classifier.push(scene.array[20:], counter=100_020, timestamp=300))
        assert classifier.waiting_rows > 60_000
        while classifier.waiting_rows:
            parts.append(classifier.push(scene.array[:0]))
        parts.append(classifier.flush())
    assert max(part.labels.size for part in parts) < 1.01 * 2**20
    assert [part.first_line for part in parts[1:]] == np.cumsum(list(map(len, parts[:-1]))).tolist()
    labels = np.concatenate([part.labels for part in parts])
    assert not labels[20:100_020].any()
    np.testing.assert_array_equal(labels[100_020:], classify(scene.array[20:]))


def test_a_short_counter_wraps(bundle, scene):
    counters = [(65_520 + line) % 65_536 for line in range(48) if line not in (18, 19)]
    with StreamClassifier(bundle, counter_bytes=2) as classifier:
        parts = [classifier.push(scene.array[0], counter=c) for c in counters] + [
            classifier.flush()
        ]
    assert np.concatenate([p.flags for p in parts]).tolist() == [0] * 18 + [2, 2, 4] + [0] * 27
    assert np.concatenate([p.counters for p in parts])[15:21].tolist() == [65_535, 0, 1, 2, 3, 4]


def test_references_are_checked_when_it_is_made(bundle, scene, tmp_path):
    dark = write_envi(tmp_path / "dark.hdr", np.full((1, 40, 24), 10, "u2"))
    narrow = write_envi(tmp_path / "narrow.hdr", np.ones((1, 39, 24), "u2"))
    for settings, message in (
        ({"dark": tmp_path / "none.hdr"}, "no such file"),
        ({"dark": narrow, "white": dark}, "has 39 samples"),
        ({"dark": scene.cube, "white": dark}, "no brighter"),
        ({"dark": write_envi(tmp_path / "few.hdr", np.ones((1, 40, 9), "u2"))}, "has 9 bands"),
    ):
        with pytest.raises(InputError, match=message):
            StreamClassifier(bundle, correction=Correction(**settings))
    with StreamClassifier(bundle, correction=Correction(dark=dark)) as classifier:
        dark.with_suffix(".img").unlink()  # the callback reads no file
        assert len(classifier.push(scene.array)) + len(classifier.flush()) == 48


def test_a_flush_before_any_push_has_the_types_of_any_other(bundle, scene):
    with StreamClassifier(bundle, samples=40, probabilities=True) as classifier:
        none, some = classifier.flush(), classifier.push(scene.array)
    for name, array in list(vars(none).items())[1:]:
        other = getattr(some, name)
        assert (array.dtype, array.shape[1:]) == (other.dtype, other.shape[1:]), name


def test_it_says_which_back_end_runs_and_what_is_wrong(bundle, scene):
    with StreamClassifier(bundle, backend="onnxruntime") as classifier:
        assert classifier.backend is classifier.precision is None
        classifier.push(scene.array * 100.0)
        assert (classifier.backend, classifier.precision) == ("onnxruntime", "fp32")
        assert [alarm.name for alarm in classifier.alarms] == ["level_unlike_training"]
    with StreamClassifier(bundle, header=scene.cube) as classifier:
        assert classifier.backend and not classifier.alarms
        with pytest.raises(InputError, match="40 of 24"):
            classifier.push(scene.array[..., :9])
