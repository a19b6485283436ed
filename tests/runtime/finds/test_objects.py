"""Objects from a stream of rows, against SciPy's labelling of the whole map."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from edgehsi.runtime.classifier.rows import BRIDGED_LINES
from edgehsi.runtime.finds.objects import LONG_LINES, ObjectLabeller
from edgehsi.runtime.finds.watch import UNKNOWN_ID, Watch
from edgehsi.runtime.flight.legs import _rows_between
from tests.support.searches import RATE, as_rows

WATCH = Watch({1: "a", 3: "b"}, min_pixels=3, min_confidence=0.5)


def streamed(rows, block, watch=WATCH):
    labeller = ObjectLabeller(watch, rows.labels.shape[1])
    for start in range(0, len(rows), block):
        yield from labeller.add(_rows_between(rows, start, start + block))
    yield from labeller.finish()


def whole(labels, confidence):
    for class_id in WATCH.names:
        numbered, _ = ndimage.label(labels == class_id, np.ones((3, 3)))
        for lines, samples in ndimage.value_indices(numbered, ignore_value=0).values():
            if len(lines) >= 3 and (sure := confidence[lines, samples].mean()) >= 0.5:
                box = lines.min(), lines.max(), samples.min(), samples.max()
                centre = lines.mean() / RATE, samples.mean() + 0.5
                spread = np.cov(lines / RATE, samples, bias=True).ravel()[:2]
                yield class_id, *box, len(lines), sure, *centre, *spread


@pytest.mark.parametrize(
    ("smoothing", "samples", "seed"),
    [(0, 17, 0), (1, 30, 1), (3, 40, 2), ((40, 1), 30, 3), (2, 1, 4)],
)
def test_any_block_size_gives_the_whole_map_s_objects(smoothing, samples, seed):
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=(400, samples)), smoothing)
    labels = np.array([2, 1, 3, 0])[np.digitize(field, np.quantile(field, (0.2, 0.62, 0.9)))]
    rows = as_rows(labels, rng.uniform(0.2, 1, labels.shape))
    expected, orders = sorted(whole(labels, rows.confidence)), []
    for block in (1, 7, 128, 400):
        objects = list(streamed(rows, block))
        found = sorted(
            (o.class_id, *o.lines, *o.samples, o.pixels, o.confidence, *o.centre, *o.spread[:2])
            for o in objects
            if o.ended
        )
        assert len(found) > 3 and np.allclose(found, expected, atol=6e-5)
        orders.append([(o.key, o.earlier_keys, o.ended, o.pixels) for o in objects])
    assert all(order == orders[0] for order in orders)


def test_long_arms_are_reported_before_they_join():
    labels = np.zeros((3 * LONG_LINES, 9))
    labels[:300, 1] = labels[:300, 7] = labels[300, 1:8] = 1
    reports = [(o.key, o.earlier_keys, o.lines[1]) for o in streamed(as_rows(labels), 50)]
    assert reports == [(1, (), 127), (7, (), 127), (1, (1,), 255), (7, (7,), 255), (1, (1, 7), 300)]


@pytest.mark.parametrize("block", [1, 20, 200])
def test_an_object_goes_on_across_a_short_gap_only(block):
    lost = [*range(5, 40, 3), *range(50, 50 + BRIDGED_LINES), *range(100, 101 + BRIDGED_LINES)]
    objects = streamed(as_rows(np.ones((150, 4)), lost=lost), block)
    assert [o.lines for o in objects] == [(0, 99), (101 + BRIDGED_LINES, 149)]


def test_unknown_is_not_what_is_bad_or_unsure():
    rows = as_rows(np.zeros((8, 8)))
    rows.novelty[2:4, 2:5] = 6
    rows = replace(rows, unknown_pixels=(rows.novelty > 2).sum(axis=1))
    (found,) = streamed(rows, 3, Watch({UNKNOWN_ID: "unknown"}, 1, 0.5, max_novelty=2))
    assert (found.pixels, found.confidence, found.samples) == (6, 0.75, (2, 4))


@pytest.mark.parametrize("share", [1, 0.45])
def test_memory_does_not_grow(share):
    rows = as_rows(np.random.default_rng(0).random((LONG_LINES, 64)) < share)
    labeller, used = ObjectLabeller(WATCH, 64), []
    tracemalloc.start()
    for n in range(30):
        list(labeller.add(replace(rows, first_line=n * len(rows))))
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[-1] < used[10] + 20_000
