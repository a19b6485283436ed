"""DESSA-Net: Mahmoodi et al., IEEE JSTARS 17, 2024. doi:10.1109/JSTARS.2024.3439592

No convolution of the backbone pads, so it is all trunk, with the entropy filter. DSA, RSA and the
dense layers are head.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from edgehsi.errors import require_that
from edgehsi.models.network import Defaults, Network, Stage, check_patch
from edgehsi.models.spectral_conv import SpectralConv

LEVELS = 256
_DEPTHS, _KERNELS, _PLANES, _DENSE, _DROPOUT = (9, 7, 5, 3), (8, 8, 16, 16), 96, 128, 0.4


@dataclass(frozen=True)
class DessaOptions:
    """The switches are the paper's ablations (Tables IX to XI)."""

    patch: int = 15
    entropy: bool = True
    rsa: bool = True
    dsa: bool = True

    def __post_init__(self) -> None:
        check_patch(self.patch, 13)


class Ebim(Stage):
    """Equation 4: each component plus its entropy in a 3×3 window, over 256 fixed grey levels."""

    radius = 1
    low: Tensor
    scale: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("low", torch.zeros(features, 1, 1))
        self.register_buffer("scale", torch.ones(features, 1, 1))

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


class Volume(Stage):
    """One 3-D convolution. With a residual (equation 5), the input is cropped to the centre."""

    radius = 1

    def __init__(self, bands: int, inputs: int, outputs: int, depth: int) -> None:
        super().__init__()
        self.conv: nn.Module = SpectralConv(bands, inputs, outputs, depth)
        self.trim = depth // 2 * inputs if inputs == outputs else 0

    def forward(self, x: Tensor) -> Tensor:
        y = self.conv(x).relu()
        return y + x[:, self.trim : -self.trim, 1:-1, 1:-1] if self.trim else y

    def freeze(self) -> None:
        assert isinstance(self.conv, SpectralConv)
        self.conv = self.conv.as_conv2d()


class Plane(Stage):
    """One 2-D convolution, with a residual where the widths agree."""

    radius = 1

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, 3)
        self.norm = nn.BatchNorm2d(outputs)
        self.residual = inputs == outputs

    def forward(self, x: Tensor) -> Tensor:
        y = self.norm(self.conv(x)).relu()
        return y + x[:, :, 1:-1, 1:-1] if self.residual else y


class Dessa(Network):
    """EBIM, four 3-D and two 2-D convolutions with three residuals, then RSA beside DSA."""

    Options = DessaOptions
    defaults = Defaults(components=30, epochs=100, batch_size=256, train_fraction=0.05)
    chunks = 4

    def __init__(self, features: int, classes: int, options: DessaOptions) -> None:
        fewest = sum(_DEPTHS) - len(_DEPTHS) + 1
        require_that(features >= fewest, f"dessa needs at least {fewest} bands and components.")
        trunk: list[Stage] = [Ebim(features)] if options.entropy else []
        bands, inputs = features, 1
        for depth, kernels in zip(_DEPTHS, _KERNELS, strict=True):
            trunk.append(Volume(bands, inputs, kernels, depth))
            bands, inputs = bands - depth + 1, kernels
        trunk += [Plane(bands * inputs, _PLANES), Plane(_PLANES, _PLANES)]
        super().__init__(trunk, options.patch - 12)
        self.continuous = not options.entropy
        self.options = options
        self.depthwise = nn.ModuleList(
            nn.Conv2d(_PLANES, _PLANES, 3, padding=1, groups=_PLANES)
            for _ in range(2 * options.dsa)
        )
        self.dense = nn.Sequential(
            nn.Dropout(_DROPOUT),
            nn.Linear(2 * _PLANES, _DENSE),
            nn.ReLU(),
            nn.Linear(_DENSE, classes),
        )

    def observe(self, low: Tensor, high: Tensor) -> None:
        if isinstance(ebim := self.trunk[0], Ebim):
            ebim.low.copy_(low.view_as(ebim.low))
            ebim.scale.copy_(LEVELS / (high - low).clamp(min=1e-6).view_as(ebim.scale))

    def head(self, windows: Tensor) -> Tensor:
        rsa = dsa = windows
        if self.options.rsa:  # equations 6 to 10
            rsa = (windows * windows).softmax(2) * windows + windows
        if self.options.dsa:  # equations 11 to 14
            patches = self.as_patches(windows)
            first, second = (conv(patches).flatten(2).transpose(1, 2) for conv in self.depthwise)
            dsa = (first * second).softmax(2) * second + windows
        return self.dense(torch.cat([rsa.mean(1), dsa.mean(1)], 1))
