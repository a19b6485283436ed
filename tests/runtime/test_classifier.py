from types import SimpleNamespace

import numpy as np
import pytest

from edgehsi import EdgeHSIError, InputError, StreamClassifier
from edgehsi.runtime.rows import CounterWatch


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


def test_a_long_absence_explains_a_long_jump(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("edgehsi.runtime.rows.time", SimpleNamespace(monotonic=lambda: now[0]))
    watch = CounterWatch(2**32)
    assert [watch.skipped(counter, 1) for counter in (0, 1, 200_000)] == [None, None, 0]
    now[0] += 600
    assert watch.skipped(410_001, 1) == 210_000
