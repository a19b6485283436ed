"""SSFAN: Wang et al., Remote Sensing 16(22), 4202, 2024. doi:10.3390/rs16224202

Neither stream of the PSSB pads, so both are trunk. The scan and the SEMB are head.
"""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from edgehsi.errors import require_that
from edgehsi.models.network import Defaults, Network, Stage, check_patch
from edgehsi.models.patch_layers import SpectralConv, outward_scan
from edgehsi.models.ssfan.ssrb import Ssrb, token_mean
from edgehsi.models.ssfan.streamed_head import RowHead

_STREAMS, _KERNELS, _MLP_WIDTH, _DROPOUT = 2, 8, 8, 0.1
_FEWEST_CLASSES_AS_WIDTH, _WIDE = 9, 16


@dataclass(frozen=True)
class SsfanOptions:
    """The switches are the paper's ablations (Table 4).

    Attributes:
        width: The token width D. Default: the number of classes, or 16 if there are under 9.
            A width other than the number of classes adds a linear classifier.
        gate: What SToken's gate multiplies. Runs of format 1 have "every_token".
    """

    patch: int = 15
    width: int | None = None
    pssb: bool = True
    scan: bool = True
    semb: bool = True
    gate: Literal["class_token", "every_token"] = "class_token"

    def __post_init__(self) -> None:
        check_patch(self.patch, 5)
        require_that(self.width is None or 2 <= self.width <= 1024, "'width' must be 2 to 1024.")


class SpectralStreams(Stage):
    """Equation 2, for both streams of the PSSB at once."""

    radius = 1

    def __init__(self, bands: int) -> None:
        super().__init__()
        require_that(bands >= 3, "ssfan needs at least 3 components.")
        self.conv: nn.Module = SpectralConv(bands, 1, _STREAMS * _KERNELS, 3)

    def forward(self, x: Tensor) -> Tensor:
        if isinstance(self.conv, SpectralConv):
            return self.conv(x).relu()
        # Each band and its neighbours are one image of a batch, so nothing is multiplied by zero.
        triples = torch.stack([x[:, :-2], x[:, 1:-1], x[:, 2:]], 2).flatten(0, 1)
        y = self.conv(triples).relu()
        return y.reshape(-1, (int(x.shape[1]) - 2) * _STREAMS * _KERNELS, y.shape[2], y.shape[3])

    def freeze(self) -> None:
        assert isinstance(self.conv, SpectralConv)
        fused = fuse_conv_bn_eval(self.conv.conv, self.conv.norm)
        self.conv = nn.Conv2d(3, _STREAMS * _KERNELS, 3)
        self.conv.load_state_dict({"weight": fused.weight[:, 0], "bias": fused.bias})


class SpatialStreams(Stage):
    """Equation 5 for both streams, and their sum. Each sees only its own eight kernels' cubes."""

    radius = 1

    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(_STREAMS * _KERNELS * bands, _STREAMS * width, 3, groups=_STREAMS)
        self.norm = nn.BatchNorm2d(_STREAMS * width)
        self.bands, self.width = bands, width

    def forward(self, x: Tensor) -> Tensor:
        by_band = x.reshape(-1, self.bands, _STREAMS, _KERNELS * x.shape[2] * x.shape[3])
        x = by_band.transpose(1, 2).reshape(-1, self.conv.in_channels, x.shape[2], x.shape[3])
        both = self.norm(self.conv(x)).relu()
        return both[:, : self.width] + both[:, self.width :]


class Pointwise(Stage):
    """What is left of the trunk without the PSSB: each spectrum mapped to a token."""

    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(bands, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.conv(x)


class Ssfan(Network):
    """PSSB, the scan block, and the SEMB: an SSRB and an MLP block, each with a residual."""

    Options = SsfanOptions
    defaults = Defaults(components=30, epochs=100, batch_size=100, loss="ngce_nce")
    chunks = 8
    order: Tensor

    def __init__(self, features: int, classes: int, options: SsfanOptions) -> None:
        width = options.width or (classes if classes >= _FEWEST_CLASSES_AS_WIDTH else _WIDE)
        if options.pssb:
            streams = [SpectralStreams(features), SpatialStreams(features - 2, width)]
            super().__init__(streams, options.patch - 4)
        else:
            super().__init__([Pointwise(features, width)], options.patch)
        cells = self.window**2
        order = outward_scan(self.window) if options.scan else torch.arange(cells)
        self.register_buffer("order", order, persistent=False)
        self.class_token = nn.Parameter(torch.zeros(1, 1, width))
        self.position = nn.Parameter(0.02 * torch.randn(width, 1, cells + 1))
        self.ssrb = Ssrb(width, cells + 1, options.gate == "every_token") if options.semb else None
        self.mlp = options.semb and nn.Sequential(
            nn.LayerNorm(width),
            nn.Linear(width, _MLP_WIDTH),
            nn.GELU(),
            nn.Dropout(_DROPOUT),
            nn.Linear(_MLP_WIDTH, width),
            nn.Dropout(_DROPOUT),
        )
        self.classifier = nn.Identity() if width == classes else nn.Linear(width, classes)

    def arrange(self, windows: Tensor) -> Tensor:
        return windows[:, self.order]

    def head(self, windows: Tensor) -> Tensor:
        width, _, length = (int(size) for size in self.position.shape)
        tokens = torch.cat([self.class_token.expand(windows.shape[0], 1, width), windows], 1)
        tokens = tokens.reshape(-1, width).T.reshape(width, -1, length) + self.position
        pooled = token_mean(tokens)
        return self.finish(pooled + token_mean(self.ssrb(tokens)) if self.ssrb else pooled)

    def finish(self, pooled: Tensor) -> Tensor:
        """The MLP block, from (pixels, D) to logits."""
        return self.classifier(pooled + self.mlp(pooled) if self.mlp else pooled)

    @torch.no_grad()
    def freeze(self) -> None:
        super().freeze()
        if self.ssrb:
            self.ssrb.frozen_transfer = self.ssrb.transfer()

    def row_head(self) -> nn.Module | None:
        if not self.ssrb:
            return None
        return RowHead(self.ssrb, self.class_token, self.position, self.order, self.finish)
