import numpy as np
import pytest
from skimage import measure

from edgehsi.evaluation.fields import accuracy_interval, field_numbers, standard_error
from edgehsi.evaluation.metrics import score_maps
from edgehsi.evaluation.predict import Prediction
from edgehsi.formats.classes import ClassInfo

CLASSES = [ClassInfo(i, str(i), (1, 1, 1)) for i in (1, 2, 3)]


def perfect(ids):
    return Prediction(ids, np.ones(ids.shape), np.zeros(ids.shape), True)


def test_fields_are_those_of_scikit_image():
    ids = np.random.default_rng(0).choice([0, 0, 2, 7, 300], (40, 30))
    ours, theirs = field_numbers(ids), measure.label(ids, connectivity=2)
    assert len(set(zip(ours.flat, theirs.flat, strict=True))) == theirs.max() + 1 == ours.max() + 1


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
    assert score_maps([test], [perfect(ids)], CLASSES).fields == 3
    scores = score_maps([test] * 2, [perfect(ids)] * 2, CLASSES, undivided=[ids] * 2)
    assert [c.fields for c in scores.per_class] == [2, 2, 0]
    assert (scores.tested_classes, scores.fields, scores.oa) == (2, 4, 1)
    assert scores.oa_interval[0] < 0.6
    assert "2 of 3 classes in 4 fields" in scores.basis()
