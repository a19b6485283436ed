"""DESSA-Net: Mahmoodi et al., IEEE JSTARS 17, 2024. doi:10.1109/JSTARS.2024.3439592

The paper pads each convolution and pools the whole patch. Here each sees real ground instead of
padding, so the whole network is trunk, and the pool slides.
"""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from edgehsi.errors import require_that
from edgehsi.models.network import Defaults, Network, Stage, check_patch
from edgehsi.models.patch_layers import SceneNorm, banded
from edgehsi.models.pixel_layers import Tent, channel_sum

PLANES, DENSE, DROPOUT = 96, 128, 0.4

_DEPTHS, _KERNELS = (9, 7, 5, 3), (8, 8, 16, 16)


@dataclass(frozen=True)
class DessaOptions:
    """The switches are the paper's ablations (Tables IX to XI).

    Attributes:
        patch: The side of the pool.
        reading: "cropped" is the network of `dessa_cropped.py`.
    """

    patch: int = 15
    entropy: bool = True
    rsa: bool = True
    dsa: bool = True
    reading: Literal["shared", "cropped"] = "shared"

    def __post_init__(self) -> None:
        check_patch(self.patch, 13 if self.reading == "cropped" else 3)


def volumes(features: int) -> tuple[list[tuple[int, int, int, int]], int]:
    """Each 3-D convolution's bands, inputs, outputs and depth; and the channels after the last."""
    fewest = sum(_DEPTHS) - len(_DEPTHS) + 1
    require_that(features >= fewest, f"dessa needs at least {fewest} bands and components.")
    shapes, bands, inputs = [], features, 1
    for depth, kernels in zip(_DEPTHS, _KERNELS, strict=True):
        shapes.append((bands, inputs, kernels, depth))
        bands, inputs = bands - depth + 1, kernels
    return shapes, bands * inputs


class Volume(Stage):
    """A 3-D convolution, ReLU and batch norm; with equation 5's residual where the widths agree.

    Bands ride in the channel axis, so that a stream's state has the same form for every layer.
    """

    radius = 1

    def __init__(self, bands: int, inputs: int, outputs: int, depth: int) -> None:
        super().__init__()
        self.conv: nn.Conv3d | nn.Conv2d = nn.Conv3d(inputs, outputs, (depth, 3, 3))
        self.norm: nn.Module = SceneNorm(outputs, bands - depth + 1)
        self.bands, self.trim = bands, depth // 2 * inputs if inputs == outputs else 0

    def forward(self, x: Tensor) -> Tensor:
        weight, bias = self.conv.weight, self.conv.bias
        if isinstance(self.conv, nn.Conv3d):
            weight, bias = banded(self.conv, self.bands)
        y = self.norm(nn.functional.conv2d(x, weight, bias).relu())
        return y + x[:, self.trim : -self.trim, 1:-1, 1:-1] if self.trim else y

    def freeze(self) -> None:
        assert isinstance(self.conv, nn.Conv3d)
        weight, bias = banded(self.conv, self.bands)
        self.conv = nn.Conv2d(weight.shape[1], len(weight), 3)
        self.conv.load_state_dict({"weight": weight, "bias": bias})


class Plane(Stage):
    """A 2-D convolution, ReLU and batch norm, with a residual where the widths agree."""

    radius = 1

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.conv, self.norm = nn.Conv2d(inputs, outputs, 3), SceneNorm(outputs)
        self.residual = inputs == outputs

    def forward(self, x: Tensor) -> Tensor:
        y = self.norm(self.conv(x).relu())
        return y + x[:, :, 1:-1, 1:-1] if self.residual else y


def _weighted(scores: Tensor, values: Tensor) -> Tensor:
    """The values times a softmax over channels. ONNX Runtime's own is slow on that axis."""
    odds = (scores - scores.amax(1, keepdim=True).detach()).exp()
    return odds * values / channel_sum(odds)


class Attention(Stage):
    """RSA (equations 6 to 10) beside DSA (equations 11 to 14)."""

    def __init__(self, rsa: bool, dsa: bool) -> None:
        super().__init__()
        self.radius, self.rsa = int(dsa), rsa
        self.depthwise = nn.ModuleList(
            nn.Conv2d(PLANES, PLANES, 3, groups=PLANES) for _ in range(2 * dsa)
        )

    def forward(self, x: Tensor) -> Tensor:
        rsa = dsa = centre = x[:, :, 1:-1, 1:-1] if self.radius else x
        if self.rsa:
            rsa = _weighted(centre * centre, centre) + centre
        if self.depthwise:
            first, second = (conv(x) for conv in self.depthwise)
            dsa = _weighted(first * second, second) + centre
        return torch.cat([rsa, dsa], 1)


class Dense(Stage):
    """The two dense layers, on each pixel's pooled features."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Dropout(DROPOUT),
            nn.Conv2d(2 * PLANES, DENSE, 1),
            nn.ReLU(),
            nn.Conv2d(DENSE, classes, 1),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)


class Dessa(Network):
    """EBIM, four 3-D and two 2-D convolutions with three residuals, attention, and a tent pool."""

    Options = DessaOptions
    defaults = Defaults(components=30, epochs=100, batch_size=256, train_fraction=0.05)
    all_trunk = True
    step_pixels = 2**13

    def __init__(self, features: int, classes: int, options: DessaOptions) -> None:
        trunk: list[Stage] = [Ebim(features)] if options.entropy else []
        shapes, channels = volumes(features)
        trunk += [
            *(Volume(*shape) for shape in shapes),
            Plane(channels, PLANES),
            Plane(PLANES, PLANES),
        ]
        trunk += [Attention(options.rsa, options.dsa), Tent(options.patch // 2, 2 * PLANES)]
        super().__init__([*trunk, Dense(classes)], window=1)
        self.continuous = not options.entropy
        for layer in self.modules():  # as Keras does
            if isinstance(layer, nn.Conv2d | nn.Conv3d) and layer.bias is not None:
                nn.init.xavier_uniform_(layer.weight)
                nn.init.zeros_(layer.bias)

    def arrange(self, windows: Tensor) -> Tensor:
        return windows[:, 0]

    def head(self, windows: Tensor) -> Tensor:
        return windows


LEVELS = 256


class Ebim(Stage):
    """Equation 4: each component plus its entropy in a 3×3 window, over 256 fixed grey levels."""

    radius = 1
    low: Tensor
    scale: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("low", torch.zeros(features, 1, 1))
        self.register_buffer("scale", torch.ones(features, 1, 1))

    def observe(self, low: Tensor, high: Tensor) -> None:
        """Spread the grey levels over each feature's range."""
        self.low.copy_(low.view_as(self.low))
        self.scale.copy_(LEVELS / (high - low).clamp(min=1e-6).view_as(self.scale))

    def forward(self, x: Tensor) -> Tensor:
        return x[:, :, 1:-1, 1:-1] + self.entropy(x)

    def entropy(self, x: Tensor) -> Tensor:
        """The mean over the nine cells of -log2(the count of cells equal to it / 9)."""
        levels = ((x - self.low) * self.scale).floor().clamp(0, LEVELS - 1)
        spans = (slice(0, -2), slice(1, -1), slice(2, None))
        cells = [levels[:, :, rows, columns] for rows in spans for columns in spans]
        counts: list[Tensor | float] = [1.0] * len(cells)
        for i, cell in enumerate(cells):
            for j in range(i):
                equal = (cell == cells[j]).to(x.dtype)
                counts[i], counts[j] = equal + counts[i], equal + counts[j]
        product = torch.as_tensor(math.prod(counts[1:], start=counts[0]))
        return math.log2(9) - product.log() * (1 / (9 * math.log(2)))
