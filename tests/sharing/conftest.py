import dataclasses

import numpy as np
import onnx
import torch
from torch import nn

from edgehsi.export.bundling import blank_manifest
from edgehsi.export.compiled import Compiler
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.classes import ClassInfo
from edgehsi.runtime.backends.stepper import scene_output
from edgehsi.sharing.features import Bands, Features
from edgehsi.sharing.forms import Classifier, compiled_forms
from edgehsi.sharing.graph import PATCHES, PROBABILITIES
from edgehsi.sharing.opsets import at_step_opset
from tests.support.brought_networks import lively
from tests.support.patch_by_patch import patches_of, to_onnx

CLASSES = 4


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@dataclasses.dataclass
class Compiled:
    """A network on (pixels, features, patch, patch), exported and ready to compile."""

    network: nn.Module
    features: int
    patch: int
    pad: str = "constant"
    batch: int | None = None
    opset: int = 17

    def __post_init__(self):
        examples = torch.randn(16, self.features, self.patch, self.patch)
        self.module = nn.Sequential(lively(self.network, examples), nn.Softmax(1))
        names = PATCHES, PROBABILITIES
        written = to_onnx(
            self.module, examples[: self.batch or 2], self.opset, not self.batch, names
        )
        model = at_step_opset(onnx.load_from_string(written))
        self.classifier = Classifier(model, self.batch, CLASSES, examples[:2].numpy())
        self.front = Features(
            self.features, Bands(tuple(range(self.features))), self.patch, self.pad
        )

    def forms(self):
        return compiled_forms(self.classifier, self.front)

    def error(self, form, lines=9, samples=7, block=4, seed=0):
        """The stream's largest difference from torch, run patch by patch on a random scene."""
        scene = np.random.default_rng(seed).standard_normal((lines, samples, self.features), "f4")
        patches = torch.from_numpy(patches_of(scene, self.patch, self.pad))
        with torch.no_grad():
            expected = self.module(patches.repeat(2, 1, 1, 1))[: len(patches)].numpy()
        classes = tuple(ClassInfo(n + 1, str(n), (0, 0, 0)) for n in range(CLASSES))
        blank = blank_manifest("test", 0, InputSpec(self.features), classes)
        values = scene.transpose(0, 2, 1)
        compiler = Compiler(self.classifier, self.front, blank, values)
        with compiler.backend(form, samples, block) as backend:
            output = scene_output(backend, values, np.ones((lines, samples)))
        found = output.probabilities.transpose(0, 2, 1).reshape(expected.shape)
        np.testing.assert_array_equal(output.labels.ravel(), found.argmax(axis=1))
        np.testing.assert_array_equal(output.confidence.ravel(), found.max(axis=1))
        return np.abs(found - expected).max()
