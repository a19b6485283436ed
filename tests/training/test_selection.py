import pytest
import torch

from edgehsi.models.linenet import LineNetDesign
from edgehsi.models.pixel_layers import Perceptron
from edgehsi.training.linenet.cross_validation import DesignTrial, HeldOutPixels
from edgehsi.training.linenet.perceptrons import ClassifierData, averaged
from edgehsi.training.linenet.selection import best_trial

PIXELS = 1000  # in each of six groups
HELD = HeldOutPixels(
    torch.ones(6 * PIXELS), torch.ones(6 * PIXELS), torch.arange(6 * PIXELS) // PIXELS * 2
)
LINEAR, AVERAGE, PERCEPTRON = (
    LineNetDesign(hidden=()),
    LineNetDesign(averaged=True),
    LineNetDesign(),
)


def trial(design, percents):
    right = (torch.arange(PIXELS) < 10 * torch.tensor(percents)[:, None]).flatten()
    return DesignTrial(design, HELD, torch.stack([~right, right], 1).float(), torch.zeros(0))


EVEN = [20, 40, 60, 60, 80, 90]


@pytest.mark.parametrize(
    ("linear", "deep", "chosen"),
    [
        (EVEN, EVEN, LINEAR),  # a tie goes to the cheapest
        ([19, 39, 59, 59, 79, 89], EVEN, AVERAGE),
        ([70, 20, 90, 40, 70, 85], EVEN, AVERAGE),  # 4 points ahead, by winning here, losing there
        ([10] * 6, [70, 20, 90, 40, 70, 85], AVERAGE),
        ([22, 41, 63, 62, 80, 92], EVEN, LINEAR),  # under 2 points ahead, but nearly everywhere
        ([10] * 6, [22, 41, 63, 62, 80, 92], PERCEPTRON),
        ([30, 50, 70, 70, 90, 99], [22, 41, 63, 62, 80, 92], LINEAR),
    ],
)
def test_either_model_alone_must_earn_its_place(linear, deep, chosen):
    trials = [trial(PERCEPTRON, deep), trial(AVERAGE, EVEN), trial(LINEAR, linear)]
    assert best_trial(trials).design == best_trial(trials[::-1]).design == chosen


@pytest.mark.parametrize("hidden", [(5,), (49, 17), (8, 3, 6)])
def test_an_average_gives_the_mean_of_two_models_logits(hidden):
    torch.manual_seed(0)
    deep, linear, views = Perceptron(hidden, 4), Perceptron((), 4), 9 * torch.randn(50, 2, 16)
    views[..., 15] = 0  # the residual, which no classifier is given
    both = averaged(deep, linear, ClassifierData(views, torch.zeros(0), 1.0))
    for x in (views, views - 2 * (views < 0)):
        torch.testing.assert_close(both.mlp(x), (deep.mlp(x) + linear.mlp(x)) / 2)


def test_a_recipe_that_asks_for_a_perceptron_gets_the_best_one():
    other = LineNetDesign(shrinkage=30)
    assert best_trial([trial(PERCEPTRON, [50] * 6), trial(other, [51] * 6)]).design == other
