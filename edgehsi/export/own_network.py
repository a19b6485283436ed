"""A run of a user's own torch class, in the terms that the compiler takes."""

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from edgehsi.models.custom import CustomNetwork, patch_classifier_onnx
from edgehsi.models.model import Model
from edgehsi.runtime.backends.onnx_runtime import open_session
from edgehsi.sharing.batch_size import fixed_batch
from edgehsi.sharing.features import AffineMap, Features
from edgehsi.sharing.forms import Classifier
from edgehsi.sharing.graph import PATCHES, PROBABILITIES


class _Probabilities(nn.Module):
    def __init__(self, network: CustomNetwork, temperature: float) -> None:
        super().__init__()
        self.network = network
        self.temperature = temperature

    def forward(self, patches: Tensor) -> Tensor:
        return (self.network.logits(patches) / self.temperature).softmax(1)


def as_classifier(model: Model, classes: int) -> tuple[Classifier, Features]:
    network = model.network
    projection = model.projection
    assert isinstance(network, CustomNetwork)
    affine = AffineMap(projection.weight.numpy(), projection.bias[:, 0].numpy())
    features = Features(projection.weight.shape[1], affine, network.window)
    # The features are whitened, so noise is as good an example as ground.
    shape = 2, features.count, features.patch, features.patch
    examples = np.random.default_rng(0).standard_normal(shape, np.float32)
    module = _Probabilities(network, model.temperature.item())
    graph = patch_classifier_onnx(module, torch.from_numpy(examples), PATCHES, [PROBABILITIES])
    session = open_session(graph, 1)

    def run(size: int) -> dict[str, np.ndarray]:
        (found,) = session.run(None, {PATCHES: np.resize(examples, (size, *shape[1:]))})
        return {PROBABILITIES: found}

    proto = onnx.load_from_string(graph)
    return Classifier(proto, fixed_batch(proto, run)[0], classes, examples), features
