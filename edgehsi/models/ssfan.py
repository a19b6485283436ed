"""SSFAN: Wang et al., Remote Sensing 16(22), 4202, 2024. doi:10.3390/rs16224202

Neither stream of the PSSB pads, so both are trunk. The scan and the SEMB are head.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from edgehsi.errors import require_that
from edgehsi.models.network import Defaults, Network, Stage, check_patch
from edgehsi.models.rings import outward_scan
from edgehsi.models.spectral_conv import SpectralConv

_STREAMS, _KERNELS, _MLP_WIDTH, _DROPOUT = 2, 8, 8, 0.1
_FEWEST_CLASSES_AS_WIDTH, _WIDE = 9, 16


@dataclass(frozen=True)
class SsfanOptions:
    """The switches are the paper's ablations (Table 4).

    Attributes:
        width: The token width D. Default: the number of classes, or 16 if there are under 9.
            A width other than the number of classes adds a linear classifier.
    """

    patch: int = 15
    width: int | None = None
    pssb: bool = True
    scan: bool = True
    semb: bool = True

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
        return self.conv(x).relu()

    def freeze(self) -> None:
        assert isinstance(self.conv, SpectralConv)
        self.conv = self.conv.as_conv2d()


class SpatialStreams(Stage):
    """Equation 5 for both streams, and their sum. Each sees only its own eight kernels' cubes."""

    radius = 1

    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(_STREAMS * _KERNELS * bands, _STREAMS * width, 3, groups=_STREAMS)
        self.norm = nn.BatchNorm2d(_STREAMS * width)
        self.bands, self.width = bands, width
        self.sorted = False

    def by_stream(self) -> Tensor:
        """The order of input channels that puts each stream's together."""
        return torch.arange(self.conv.in_channels).view(self.bands, _STREAMS, -1).transpose(0, 1)

    def forward(self, x: Tensor) -> Tensor:
        if not self.sorted:
            x = x.unflatten(1, (self.bands, _STREAMS, -1)).transpose(1, 2).flatten(1, 3)
        both = self.norm(self.conv(x)).relu()
        return both[:, : self.width] + both[:, self.width :]


class Pointwise(Stage):
    """What is left of the trunk without the PSSB: each spectrum mapped to a token."""

    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(bands, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.conv(x)


def _mix(weight: Tensor, x: Tensor, bias: Tensor | None = None) -> Tensor:
    """A linear layer on the first axis of (D, pixels, L)."""
    flat = x.reshape(int(x.shape[0]), -1)
    mixed = weight @ flat if bias is None else torch.addmm(bias[:, None], weight, flat)
    return mixed.reshape(int(weight.shape[0]), -1, int(x.shape[2]))


def _token_mean(x: Tensor) -> Tensor:
    """(D, pixels, L) to (pixels, D). Here and below, means are products: those run far faster."""
    width, length = int(x.shape[0]), int(x.shape[2])
    return (x.new_full((1, length), 1 / length) @ x.reshape(-1, length).T).reshape(width, -1).T


class Ssrb(nn.Module):
    """The spectral-spatial recurrent block with SToken, and the LayerNorm in front of it.

    Tokens are laid out as (D, pixels, L): D is too short to be a fast innermost axis.
    """

    frozen_transfer: Tensor | None

    def __init__(self, width: int, length: int) -> None:
        super().__init__()
        self.norm_scale = nn.Parameter(torch.ones(width, 1, 1))
        self.norm_shift = nn.Parameter(torch.zeros(width, 1, 1))
        self.to_b, self.to_c, self.to_delta, self.stoken = (
            nn.Linear(width, width) for _ in range(4)
        )
        self.stoken_bias = nn.Parameter(torch.zeros(width))
        self.delta0 = nn.Parameter(0.5 * torch.randn(width, 1, length))
        self.a0 = nn.Parameter(0.5 * torch.randn(width, 1, length))
        self.register_buffer("frozen_transfer", None)

    def transfer(self) -> Tensor:
        """Equations 9 and 11, solved: (D, L, L), how much of input j is left in state t.

        The decay can be negative, so this is a product and not a sum of logarithms.
        """
        decay = self.delta0 * self.a0
        later = torch.ones_like(decay[0].T @ decay[0], dtype=torch.bool).triu(1)
        return torch.where(later, decay, 1.0).cumprod(2).triu()

    def forward(self, tokens: Tensor) -> Tensor:
        width = int(tokens.shape[0])
        mean = tokens.new_full((1, width), 1 / width)
        centred = tokens - _mix(mean, tokens)
        x = (
            centred / (_mix(mean, centred * centred) + 1e-5).sqrt() * self.norm_scale
            + self.norm_shift
        )
        b = _mix(self.to_b.weight, x, self.to_b.bias)  # equation 6
        c = _mix(self.to_c.weight, x, self.to_c.bias)  # equation 7
        shift = self.to_delta.bias[:, None, None] + self.delta0
        delta = (_mix(self.to_delta.weight, x) + shift).sigmoid()  # equation 8
        transfer = self.transfer() if self.frozen_transfer is None else self.frozen_transfer
        state = (delta * b * x) @ transfer  # equations 10 and 11
        gate = self.stoken(_token_mean(x)).relu().sigmoid() + self.stoken_bias  # equation 14
        return (c * state + gate.T.unsqueeze(2) * x) * x.sigmoid()  # equations 12 and 15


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
        self.ssrb = Ssrb(width, cells + 1) if options.semb else None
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
        pooled = _token_mean(tokens)
        if self.ssrb and self.mlp:
            pooled = pooled + _token_mean(self.ssrb(tokens))
            pooled = pooled + self.mlp(pooled)
        return self.classifier(pooled)

    @torch.no_grad()
    def freeze(self) -> None:
        super().freeze()
        if self.ssrb:
            self.ssrb.frozen_transfer = self.ssrb.transfer()
        match self.stages:
            case [SpectralStreams(conv=nn.Conv2d() as conv), SpatialStreams() as spatial]:
                # Sort the channels by stream once, in the weights, and not on every line.
                for parameter in conv.parameters():
                    parameter.copy_(parameter[spatial.by_stream().flatten()])
                spatial.sorted = True
