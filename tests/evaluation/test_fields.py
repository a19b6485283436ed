from itertools import pairwise

import numpy as np
import pytest
from skimage import measure

from edgehsi.evaluation.fields import FieldTally, accuracy_interval, standard_error
from edgehsi.evaluation.metrics import score
from edgehsi.formats.classes import ClassInfo
from tests.support.tallies import scores_of, tally_of

CLASSES = [ClassInfo(i, str(i), (1, 1, 1)) for i in (1, 2, 3)]


@pytest.mark.parametrize("seed", range(40))
def test_fields_are_those_of_scikit_image_however_the_rows_come(seed, monkeypatch):
    monkeypatch.setattr("edgehsi.evaluation.fields._STRIP_PIXELS", 50)
    rng = np.random.default_rng(seed)
    choices = [[0, 0, 2, 7, 300], [0, 2], [0, 0, 0, 2, 2], [2, 7], [0] * 30 + [2]][seed % 5]
    ids = rng.choice(choices, (40, rng.choice([1, 2, 30])))
    scored = (ids > 0) & (rng.random(ids.shape) < 0.8)
    right = scored & (rng.random(ids.shape) < 0.5)
    tally = FieldTally(ids)
    for start, stop in pairwise(np.unique([0, *rng.integers(40, size=rng.integers(20)), 40])):
        if rng.random() < 0.3:
            scored[start:stop] = right[start:stop] = False
        else:
            tally.add(slice(start, stop), right[start:stop], scored[start:stop])
    numbers = measure.label(ids, connectivity=2)
    patches = (numbers == n for n in np.unique(numbers[scored]))
    expected = [(ids[patch][0], right[patch].sum(), scored[patch].sum()) for patch in patches]
    assert sorted(zip(*tally.finish(), strict=True)) == sorted(expected)


def test_with_groups_of_one_the_standard_error_is_the_usual_one():
    values = np.random.default_rng(0).random(30)
    assert standard_error(values, np.ones(30)) == pytest.approx(values.std(ddof=1) / 30**0.5)


@pytest.mark.parametrize("fields", [3, 8, 20, 100])
@pytest.mark.parametrize("accuracy", [0.6, 0.9, 0.97])
@pytest.mark.parametrize("evenness", [0.2, 5])  # when low, a field is all right or all wrong
def test_the_interval_covers_the_accuracy_of_all_fields(fields, accuracy, evenness):
    rng, draws = np.random.default_rng(0), 300
    sizes = np.ceil(rng.lognormal(5, 1, (draws, fields)))
    right = sizes * rng.beta(evenness * accuracy, evenness * (1 - accuracy), sizes.shape)
    low, high = np.array(list(map(accuracy_interval, right, sizes))).T
    assert ((low <= accuracy) & (accuracy <= high)).mean() >= 0.92
    assert (high - low).mean() < 3 / fields**0.5


def test_a_field_counts_once_however_it_was_cut_and_each_flight_has_its_own():
    ids = np.repeat([[1] * 9 + [0] + [2] * 4], 3, axis=0)
    test = ids * (np.arange(14) != 4)
    assert scores_of(test, ids, CLASSES).fields == 3
    scores = score([tally_of(test, ids, CLASSES, undivided=ids) for _ in range(2)])
    assert [c.fields for c in scores.per_class] == [2, 2, 0]
    assert (scores.tested_classes, scores.fields, scores.oa) == (2, 4, 1)
    assert scores.oa_interval[0] < 0.6
    assert "2 of 3 classes in 4 fields" in scores.basis()
