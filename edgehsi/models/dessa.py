"""DESSA-Net: Mahmoodi et al., IEEE JSTARS 17, 2024. doi:10.1109/JSTARS.2024.3439592

The paper pads each convolution and pools the whole patch. Here each sees real ground instead of
padding, so the whole network is computed once per line, and the pool slides.

How the paper was read:
- The pool is a 15×15 triangular filter, so a pixel sees 31×31: more than in the paper. `reading:
  cropped` is the network in runs of format 1.
- It trains on tiles of ground, and an epoch shows all the labelled ground about once. With
  `augment` or `relight` it trains on patches.
- The paper gives no channel counts or epochs. The widths are 8, 8, 16, 16, 96 and 96. Both
  softmaxes run over channels.
- The entropy filter has 256 grey levels for each component, fixed in training. A value between two
  may round either way, so the parity check holds the projection to 1e-3, and the rest to 1e-4.
"""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from edgehsi.errors import require_that
from edgehsi.models.network import Defaults, Network, Stage, check_patch
from edgehsi.models.patch_layers import MaskedBatchNorm, SpectralConv, banded, conv2d_with
from edgehsi.models.pixel_layers import TriangularFilter, channel_sum

_DEPTHS = (9, 7, 5, 3)  # in bands, of the four 3-D convolutions
_CHANNELS_3D = (8, 8, 16, 16)  # not in the paper; its residuals need them equal in pairs
_CHANNELS_2D = 96  # not in the paper; the same for both layers, for the third residual
_DENSE_WIDTH = 128  # of the hidden layer after the pool
_DROPOUT = 0.4  # before that layer, against overfitting the few training pixels
_GREY_LEVELS = 256  # entropy is measured as in an 8-bit image


@dataclass(frozen=True)
class DessaOptions:
    """DESSA-Net's settings in a recipe. The switches are its ablations (Tables IX to XI).

    Attributes:
        patch: The side of the pool.
        reading: "cropped" builds `DessaCropped`, as runs of format 1 have it.
    """

    patch: int = 15
    entropy: bool = True
    rsa: bool = True
    dsa: bool = True
    reading: Literal["shared", "cropped"] = "shared"

    def __post_init__(self) -> None:
        check_patch(self.patch, 13 if self.reading == "cropped" else 3)


class Ebim(Stage):
    """DESSA-Net's entropy module: adds to each feature its entropy in a 3×3 window (equation 4)."""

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
        self.scale.copy_(_GREY_LEVELS / (high - low).clamp(min=1e-6).view_as(self.scale))

    def forward(self, x: Tensor) -> Tensor:
        return self.centre(x) + self.entropy(x)

    def entropy(self, x: Tensor) -> Tensor:
        """The mean over the nine cells of -log2(the count of cells equal to it / 9)."""
        levels = ((x - self.low) * self.scale).floor().clamp(0, _GREY_LEVELS - 1)
        spans = (slice(0, -2), slice(1, -1), slice(2, None))
        cells = [levels[:, :, rows, columns] for rows in spans for columns in spans]
        counts: list[Tensor | float] = [1.0] * len(cells)
        for i, cell in enumerate(cells):
            for j in range(i):
                equal = (cell == cells[j]).to(x.dtype)
                counts[i], counts[j] = equal + counts[i], equal + counts[j]
        product = torch.as_tensor(math.prod(counts[1:], start=counts[0]))
        return math.log2(9) - product.log() * (1 / (9 * math.log(2)))


class Conv3dBlock(Stage):
    """One of DESSA-Net's spectral-spatial layers: a 3-D convolution, ReLU and batch norm.

    Equation 5's residual is added where the widths agree. Bands are folded into the channel axis.
    """

    radius = 1

    def __init__(self, bands: int, inputs: int, outputs: int, depth: int) -> None:
        super().__init__()
        self.conv: nn.Conv3d | nn.Conv2d = nn.Conv3d(inputs, outputs, (depth, 3, 3))
        self.norm: nn.Module = MaskedBatchNorm(outputs, bands - depth + 1)
        self.bands = bands
        self.trim = depth // 2 * inputs if inputs == outputs else 0

    def forward(self, x: Tensor) -> Tensor:
        weight = self.conv.weight
        bias = self.conv.bias
        if isinstance(self.conv, nn.Conv3d):
            weight, bias = banded(self.conv, self.bands)
        y = self.norm(nn.functional.conv2d(x, weight, bias).relu())
        return y + x[:, self.trim : -self.trim, 1:-1, 1:-1] if self.trim else y

    def freeze(self) -> None:
        assert isinstance(self.conv, nn.Conv3d)
        self.conv = conv2d_with(*banded(self.conv, self.bands))


class CroppedConv3dBlock(Stage):
    """`DessaCropped`'s 3-D convolution layer, which has batch norm before the ReLU."""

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
        fused = fuse_conv_bn_eval(self.conv.conv, self.conv.norm)
        self.conv = conv2d_with(*banded(fused, self.conv.bands_in))


class Conv2dBlock(Stage):
    """One of DESSA-Net's spatial layers: a 2-D convolution, with a residual if widths agree."""

    radius = 1

    def __init__(self, inputs: int, outputs: int, cropped: bool) -> None:
        super().__init__()
        self.conv = nn.Conv2d(inputs, outputs, 3)
        self.norm = nn.BatchNorm2d(outputs) if cropped else MaskedBatchNorm(outputs)
        self.residual = inputs == outputs
        self.norm_first = cropped

    def forward(self, x: Tensor) -> Tensor:
        y = self.norm(self.conv(x)).relu() if self.norm_first else self.norm(self.conv(x).relu())
        return y + self.centre(x) if self.residual else y


def _convolutions(features: int, options: DessaOptions, cropped: bool) -> list[Stage]:
    """The start of the trunk: EBIM, then four 3-D and two 2-D convolutions."""
    fewest = sum(_DEPTHS) - len(_DEPTHS) + 1
    require_that(features >= fewest, f"dessa needs at least {fewest} bands and components.")
    stages: list[Stage] = [Ebim(features)] if options.entropy else []
    block = CroppedConv3dBlock if cropped else Conv3dBlock
    bands = features
    inputs = 1
    for depth, outputs in zip(_DEPTHS, _CHANNELS_3D, strict=True):
        stages.append(block(bands, inputs, outputs, depth))
        bands = bands - depth + 1
        inputs = outputs
    return stages + [Conv2dBlock(n, _CHANNELS_2D, cropped) for n in (bands * inputs, _CHANNELS_2D)]


def _softmax_weighted(scores: Tensor, values: Tensor) -> Tensor:
    """The values times a softmax over channels. ONNX Runtime's own is slow on that axis."""
    odds = (scores - scores.amax(1, keepdim=True).detach()).exp()
    return odds * values / channel_sum(odds)


class DualAttention(Stage):
    """DESSA-Net's two attention modules, side by side: RSA (equations 6 to 10), DSA (11 to 14)."""

    def __init__(self, rsa: bool, dsa: bool) -> None:
        super().__init__()
        self.radius = int(dsa)
        self.rsa = rsa
        self.depthwise = nn.ModuleList(
            nn.Conv2d(_CHANNELS_2D, _CHANNELS_2D, 3, groups=_CHANNELS_2D) for _ in range(2 * dsa)
        )

    def forward(self, x: Tensor) -> Tensor:
        rsa = dsa = centre = self.centre(x)
        if self.rsa:
            rsa = _softmax_weighted(centre * centre, centre) + centre
        if self.depthwise:
            first, second = (conv(x) for conv in self.depthwise)
            dsa = _softmax_weighted(first * second, second) + centre
        return torch.cat([rsa, dsa], 1)


class DenseClassifier(Stage):
    """DESSA-Net's last two layers, which turn each pixel's pooled features into logits."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Dropout(_DROPOUT),
            nn.Conv2d(2 * _CHANNELS_2D, _DENSE_WIDTH, 1),
            nn.ReLU(),
            nn.Conv2d(_DENSE_WIDTH, classes, 1),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)


class Dessa(Network):
    """The DESSA-Net classifier: entropy, 3-D and 2-D convolutions, attention and a sliding pool."""

    Options = DessaOptions
    defaults = Defaults(components=30, epochs=100, batch_size=256, train_fraction=0.05)
    all_trunk = True
    step_pixels = 2**13

    def __init__(self, features: int, classes: int, options: DessaOptions) -> None:
        trunk = _convolutions(features, options, cropped=False)
        attention = DualAttention(options.rsa, options.dsa)
        pool = TriangularFilter(options.patch // 2, 2 * _CHANNELS_2D)
        super().__init__([*trunk, attention, pool, DenseClassifier(classes)], window=1)
        self.continuous = not options.entropy
        for layer in self.modules():  # as Keras does
            if isinstance(layer, nn.Conv2d | nn.Conv3d) and layer.bias is not None:
                nn.init.xavier_uniform_(layer.weight)
                nn.init.zeros_(layer.bias)

    def head(self, windows: Tensor) -> Tensor:
        return windows


class DessaCropped(Network):
    """The older DESSA-Net, kept to open runs of format 1. `Dessa` replaces it.

    No convolution pads, so a patch of 15 leaves a window of only 3×3 to DSA, RSA and the pool.
    """

    chunks = 4

    def __init__(self, features: int, classes: int, options: DessaOptions) -> None:
        super().__init__(_convolutions(features, options, cropped=True), options.patch - 12)
        self.continuous = not options.entropy
        self.options = options
        self.depthwise = nn.ModuleList(
            nn.Conv2d(_CHANNELS_2D, _CHANNELS_2D, 3, padding=1, groups=_CHANNELS_2D)
            for _ in range(2 * options.dsa)
        )
        self.dense = nn.Sequential(
            nn.Dropout(_DROPOUT),
            nn.Linear(2 * _CHANNELS_2D, _DENSE_WIDTH),
            nn.ReLU(),
            nn.Linear(_DENSE_WIDTH, classes),
        )

    def head(self, windows: Tensor) -> Tensor:
        rsa = dsa = windows
        if self.options.rsa:  # equations 6 to 10
            rsa = (windows * windows).softmax(2) * windows + windows
        if self.options.dsa:  # equations 11 to 14
            patches = self.as_patches(windows)
            first, second = (conv(patches).flatten(2).transpose(1, 2) for conv in self.depthwise)
            dsa = (first * second).softmax(2) * second + windows
        return self.dense(torch.cat([rsa.mean(1), dsa.mean(1)], 1))
