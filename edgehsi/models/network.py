"""The base classes of every model: a projection, a trunk run once per line, a per-pixel head."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.errors import require_that

Loss = Literal["cross_entropy", "smoothed_cross_entropy", "dynamic_cross_entropy", "ngce_nce"]
Schedule = Literal["constant", "step", "one_cycle"]


@dataclass(frozen=True)
class Defaults:
    """A network's training settings where the recipe gives none. `Recipe` explains each."""

    components: int
    epochs: int
    batch_size: int
    learning_rate: float = 1e-3
    schedule: Schedule = "constant"
    weight_decay: float = 0.0
    loss: Loss = "cross_entropy"
    keep: Literal["last", "best"] = "last"
    augment: bool = False
    relight: bool = False
    train_fraction: float = 0.1
    validation_fraction: float = 0.1
    fewest_of_a_class: int = 1
    decorrelate: bool = False


class Stage(nn.Module):
    """Base class of a trunk's layers, which a stream computes once per line.

    It maps (batch, channels, lines, samples) to features `radius` smaller on every side. It is
    shift-equivariant and never pads, so a stream keeps just 2 * `radius` past rows for it.
    """

    radius: int = 0

    def centre(self, x: Tensor) -> Tensor:
        """The input, cropped to the size of the output."""
        r = self.radius
        return x[:, :, r:-r, r:-r] if r else x

    def observe(self, low: Tensor, high: Tensor) -> None:
        """Before training: learn the range of each of the network's input features, if needed."""

    def freeze(self) -> None:
        """Rewrite itself, in place, into an equivalent form that runs faster once exported."""


class Network(nn.Module):
    """Base class of the classifiers: a trunk of stages, then a head on each pixel's window.

    Input is projected spectra, with zeros outside the scene and at bad pixels. The head sees a
    `window` by `window` square of the trunk's output.

    Attributes:
        Options: The dataclass of the recipe's `network` section.
        all_trunk: The window is one pixel, and the head also takes (lines, classes, samples).
        gives_novelty: The trunk's last channel is novelty.
        chunks: Into how many parts the exported head cuts the pixels of a step.
        step_pixels: The most pixels to give one step, which bounds the size of a chunk.
        continuous: False if rounding in the input can make the output jump, as grey levels do.
        jitter: It trains on patches that are moved a little, in place and in their features.
    """

    Options: ClassVar[type[Any]]
    defaults: ClassVar[Defaults]
    all_trunk = False
    gives_novelty = False
    chunks = 16
    step_pixels = 2048
    continuous = True
    jitter = False

    def __init__(self, trunk: Sequence[Stage], window: int) -> None:
        super().__init__()
        self.trunk = nn.Sequential(*trunk)
        self.window = window

    @property
    def stages(self) -> list[Stage]:
        return [stage for stage in self.trunk if isinstance(stage, Stage)]

    @property
    def reach(self) -> int:
        """How many pixels away the input can change a pixel's class: the look-ahead, in lines."""
        return sum(stage.radius for stage in self.stages) + self.window // 2

    def arrange(self, windows: Tensor) -> Tensor:
        """Reorder the cells of (pixels, window², ...) for the head, by a constant index.

        Export applies it to the cells' addresses, so it must only move values, never change them.
        """
        return windows[:, 0] if self.all_trunk else windows

    def head(self, windows: Tensor) -> Tensor:
        """Arranged windows to (pixels, classes) logits."""
        raise NotImplementedError

    def row_head(self) -> nn.Module | None:
        """After `freeze`: an equivalent of the head that is faster on whole rows, if there is one.

        It maps (channels, rows, width) of trunk output to (lines, classes, samples) logits.
        """
        return None

    def freeze(self) -> None:
        """Rewrite itself, in place, into an equivalent form that exports well."""
        for stage in self.stages:
            stage.freeze()

    def forward(self, patches: Tensor) -> Tensor:
        """Per patch: (pixels, features, 2 reach + 1, 2 reach + 1) to (pixels, classes)."""
        return self.head(self.arrange(self.trunk(patches).flatten(2).transpose(1, 2)))

    def as_patches(self, windows: Tensor) -> Tensor:
        """(pixels, window², channels) as (pixels, channels, window, window)."""
        return windows.transpose(1, 2).reshape(-1, int(windows.shape[2]), self.window, self.window)


class Projection(nn.Module):
    """Reduces each spectrum to the network's input features: scaling and PCA as one affine map."""

    weight: Tensor
    bias: Tensor

    def __init__(self, bands: int, features: int) -> None:
        super().__init__()
        self.features = features
        self.register_buffer("weight", torch.zeros(features, bands))
        self.register_buffer("bias", torch.zeros(features, 1))

    def forward(self, values: Tensor, valid: Tensor) -> Tensor:
        """(lines, bands, samples) and (lines, samples) to (1, features, lines, samples).

        The mask comes last, because zeros from the sensor are not zeros after the projection.
        """
        return self.product(values).transpose(0, 2) * valid

    def product(self, values: Tensor) -> Tensor:
        """`weight @ values + bias`, as (lines, rows, 1, samples)."""
        # A convolution down the bands is the product `weight @ values`. ONNX Runtime's kernel for
        # it reads BIL lines where they lie; its matrix product would first repack them.
        kernel = self.weight[:, None, :, None]
        return functional.conv2d(values.unsqueeze(1), kernel, self.bias[:, 0])


def check_patch(patch: int, smallest: int) -> None:
    """Refuse a patch that has no centre, or is too small for the network's layers."""
    require_that(
        patch % 2 == 1 and smallest <= patch <= 63,
        f"'patch' must be odd, and from {smallest} to 63.",
    )
