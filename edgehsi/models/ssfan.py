"""SSFAN: Wang et al., Remote Sensing 16(22), 4202, 2024. doi:10.3390/rs16224202

The two convolutional streams (PSSB) do not pad, so they are the trunk. The scan, the recurrent
block (SSRB) and the MLP are the head. `StreamedHead`, at the end, is that head as export writes it.

How the paper was read:
- This is the paper's SSFAN. The authors' code has another scan order, and a decay that depends on
  the input, unlike equation 9's.
- PCA is whitened, and patches are padded with zeros after it. The streams do not pad.
- The token width is the number of classes, and the pooled token is the logits. With under nine
  classes the width is 16, and a linear classifier follows.
- The SSRB and the MLP each have a LayerNorm in front and a residual; the pooling is between them.
  SToken's gate is on the class token alone; `gate: every_token` is what runs of format 1 have.
- The recurrence is one constant triangular matrix for each channel, which the exported head solves
  exactly, in blocks.
- With `gate: every_token`, `semb: false` or a width over 128 there is no native kernel.
"""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import fuse_conv_bn_eval

from edgehsi.errors import require_that
from edgehsi.formats.artefacts.ssfan_weights import KERNELS, STREAMS
from edgehsi.models.network import Defaults, Network, Stage, check_patch
from edgehsi.models.patch_layers import SpectralConv, conv2d_with, outward_scan

_MLP_WIDTH = 8  # of the MLP block's hidden layer
_DROPOUT = 0.1  # after each layer of that block
_FEWEST_CLASSES_AS_WIDTH = 9  # a token has a channel for each class; fewer would be too narrow
_FALLBACK_WIDTH = 16  # the token width with fewer classes than that
_NORM_EPSILON = 1e-5  # the default of torch's LayerNorm
_RUN = 16  # pixels that the streamed head copies together: one 512-bit vector
_CHUNK_VALUES = 500_000  # in the tokens of one chunk of a step: fewer cost layers, and more, memory
_MOST_CHUNKS = 40  # bounds the size of the graph for a large patch


@dataclass(frozen=True)
class SsfanOptions:
    """SSFAN's settings in a recipe. The switches are the paper's ablations (Table 4).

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
    """SSFAN's first layer: the 3-D convolution of both parallel streams (equation 2)."""

    radius = 1

    def __init__(self, bands: int) -> None:
        super().__init__()
        require_that(bands >= 3, "ssfan needs at least 3 components.")
        self.conv: nn.Module = SpectralConv(bands, 1, STREAMS * KERNELS, 3)

    def forward(self, x: Tensor) -> Tensor:
        if isinstance(self.conv, SpectralConv):
            return self.conv(x).relu()
        # Each band and its neighbours are one image of a batch, so nothing is multiplied by zero.
        triples = torch.stack([x[:, :-2], x[:, 1:-1], x[:, 2:]], 2).flatten(0, 1)
        y = self.conv(triples).relu()
        return y.reshape(-1, (int(x.shape[1]) - 2) * STREAMS * KERNELS, y.shape[2], y.shape[3])

    def fused(self) -> nn.Module:
        """The convolution and its batch norm, as one 2-D convolution of three bands."""
        assert isinstance(self.conv, SpectralConv)
        fused = fuse_conv_bn_eval(self.conv.conv, self.conv.norm)
        return conv2d_with(fused.weight[:, 0], fused.bias)

    def freeze(self) -> None:
        self.conv = self.fused()


class SpatialStreams(Stage):
    """SSFAN's second layer: each stream's own 2-D convolution, and their sum (equation 5)."""

    radius = 1

    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(STREAMS * KERNELS * bands, STREAMS * width, 3, groups=STREAMS)
        self.norm = nn.BatchNorm2d(STREAMS * width)
        self.bands = bands
        self.width = width

    def forward(self, x: Tensor) -> Tensor:
        by_band = x.reshape(-1, self.bands, STREAMS, KERNELS * x.shape[2] * x.shape[3])
        x = by_band.transpose(1, 2).reshape(-1, self.conv.in_channels, x.shape[2], x.shape[3])
        both = self.norm(self.conv(x)).relu()
        return both[:, : self.width] + both[:, self.width :]

    def fused(self) -> nn.Module:
        """The convolution and its batch norm, as one convolution."""
        return fuse_conv_bn_eval(self.conv, self.norm)


class PointwiseEmbedding(Stage):
    """Maps each spectrum to a token: SSFAN's trunk when its convolutions are switched off."""

    def __init__(self, bands: int, width: int) -> None:
        super().__init__()
        self.conv = nn.Conv2d(bands, width, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.conv(x)


def _linear(weight: Tensor, x: Tensor, bias: Tensor | None = None) -> Tensor:
    """A linear layer on the first axis of (D, pixels, L)."""
    flat = x.reshape(int(x.shape[0]), -1)
    mixed = weight @ flat if bias is None else torch.addmm(bias[:, None], weight, flat)
    return mixed.reshape(int(weight.shape[0]), -1, int(x.shape[2]))


def _token_mean(x: Tensor) -> Tensor:
    """(D, pixels, L) to (pixels, D). Means here are matrix products, which run far faster."""
    width = int(x.shape[0])
    length = int(x.shape[2])
    return (x.new_full((1, length), 1 / length) @ x.reshape(-1, length).T).reshape(width, -1).T


class Ssrb(nn.Module):
    """SSFAN's spectral-spatial recurrent block, run along the tokens of a patch.

    It includes the LayerNorm in front and SToken. Tokens are (D, pixels, L), for a width D and a
    length L: D is too short to be a fast innermost axis.
    """

    frozen_transfer: Tensor | None  # to trace the plain head: ONNX has no running product

    def __init__(self, width: int, length: int, gate_every_token: bool = False) -> None:
        super().__init__()
        self.gate_every_token = gate_every_token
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
        centred = tokens - _linear(mean, tokens)
        normal = centred / (_linear(mean, centred * centred) + _NORM_EPSILON).sqrt()
        x = normal * self.norm_scale + self.norm_shift
        b = _linear(self.to_b.weight, x, self.to_b.bias)  # equation 6
        c = _linear(self.to_c.weight, x, self.to_c.bias)  # equation 7
        shift = self.to_delta.bias[:, None, None] + self.delta0
        delta = (_linear(self.to_delta.weight, x) + shift).sigmoid()  # equation 8
        transfer = self.transfer() if self.frozen_transfer is None else self.frozen_transfer
        state = (delta * b * x) @ transfer  # equations 10 and 11
        gates = self.gate(_token_mean(x)).T.unsqueeze(2)
        if not self.gate_every_token:  # gate the class token alone, and square the others
            gates = torch.cat([gates, x[:, :, 1:]], 2)
        return (c * state + gates * x) * x.sigmoid()  # equations 12 and 15

    def of_class_token(self, token: Tensor) -> tuple[Tensor, Tensor]:
        """The (D,) first token once normalised, and the state that it leaves."""
        scale = self.norm_scale.flatten()
        shift = self.norm_shift.flatten()
        x = nn.functional.layer_norm(token, scale.shape, scale, shift, _NORM_EPSILON)
        return x, (self.to_delta(x) + self.delta0[:, 0, 0]).sigmoid() * self.to_b(x) * x

    def gate(self, mean: Tensor) -> Tensor:
        """Equation 14, from the (pixels, D) mean of the normalised tokens."""
        return self.stoken(mean).relu().sigmoid() + self.stoken_bias


class Ssfan(Network):
    """The SSFAN patch classifier: two convolutional streams, an outward scan, the SSRB, an MLP."""

    Options = SsfanOptions
    defaults = Defaults(components=30, epochs=100, batch_size=100, loss="ngce_nce")
    chunks = 8
    order: Tensor

    def __init__(self, features: int, classes: int, options: SsfanOptions) -> None:
        width = options.width or (
            classes if classes >= _FEWEST_CLASSES_AS_WIDTH else _FALLBACK_WIDTH
        )
        if options.pssb:
            streams = [SpectralStreams(features), SpatialStreams(features - 2, width)]
            super().__init__(streams, options.patch - 4)
        else:
            super().__init__([PointwiseEmbedding(features, width)], options.patch)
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
        pooled = _token_mean(tokens)
        return self.finish(pooled + _token_mean(self.ssrb(tokens)) if self.ssrb else pooled)

    def finish(self, pooled: Tensor) -> Tensor:
        """The MLP block, from (pixels, D) to logits."""
        return self.classifier(pooled + self.mlp(pooled) if self.mlp else pooled)

    def row_head(self) -> nn.Module | None:
        return StreamedHead(self, self.ssrb) if self.ssrb else None


class StreamedHead(nn.Module):
    """SSFAN's head for export: the same logits, computed faster on whole rows of pixels.

    It maps (D, rows, width) trunk output to (lines, classes, samples) logits, and to the sums along
    the scan, which a native kernel can make in its place. Tokens are (D, L, pixels), so gathering
    them copies runs of a row. The class token is constant, and the tokens' mean is a box filter.
    """

    @torch.no_grad()
    def __init__(self, network: Ssfan, ssrb: Ssrb) -> None:
        super().__init__()
        self.finish = network.finish
        self.side = network.window
        self.down, self.across = network.order // self.side, network.order % self.side
        position = network.position[:, 0]
        class_token = network.class_token.flatten()
        self.constant = class_token + position.sum(1)
        x, first = ssrb.of_class_token(class_token + position[:, 0])
        self.first_x = x
        self.first_gated = x * x.sigmoid()
        self.first_output = ssrb.to_c(x) * first * x.sigmoid()
        self.chunk = _ScanChunk(ssrb, first[:, None], position[:, 1:])
        values = network.step_pixels * position[:, 1:].numel()
        self.chunks = min(_divide_up(values, _CHUNK_VALUES), _MOST_CHUNKS)

    def forward(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        side = self.side
        ssrb = self.chunk.ssrb
        width = int(shared.shape[0])
        rows = shared.shape[1]
        samples = shared.shape[2] - (side - 1)
        runs = _divide_up(samples, _RUN)
        lines = rows - (side - 1)
        beyond = _padded_range(shared.shape[2], runs * _RUN + (side - 1))
        centred = (shared - shared.mean(0, keepdim=True))[:, :, beyond]
        shifted = [centred[:, :, across : across + runs * _RUN] for across in range(side)]
        table = torch.cat(shifted, 1).reshape(width, -1, _RUN)
        # The last run is repeated, to fill the chunks evenly.
        starts = _padded_range(lines * runs, _divide_up(lines * runs, self.chunks) * self.chunks)
        offsets = ((self.across * rows + self.down) * runs)[:, None]
        cells = offsets + starts.reshape(self.chunks, 1, -1)
        shape = (width, side * side, -1)
        parts = [self.chunk(table[:, cells[n]].reshape(shape)) for n in range(self.chunks)]
        sums = torch.cat(parts, 2)
        terms = 3 if ssrb.gate_every_token else 2
        sums = sums[:, :, : lines * runs * _RUN].reshape(terms, width, lines, -1)[..., :samples]
        x, outputs, *gated = (sums[n].reshape(width, -1).T for n in range(terms))

        box = shared.unsqueeze(0)
        for kernel in ((side, 1), (1, side)):
            box = functional.conv2d(box, box.new_ones(width, 1, *kernel), groups=width)
        length = side * side + 1
        gate = ssrb.gate((x + self.first_x) / length)
        outputs = outputs + self.first_output + gate * sum(gated, self.first_gated)
        logits = self.finish((box.reshape(width, -1).T + self.constant + outputs) / length)
        return logits.reshape(lines, samples, int(logits.shape[1])).transpose(1, 2), sums


class _ScanChunk(nn.Module):
    """Runs SSFAN's recurrence on one chunk of pixels, in blocks, at a fraction of the cost.

    TensorRT fuses all that lies between two matrix products into one layer. So sums, means and
    biases are not written as products here.
    """

    def __init__(self, ssrb: Ssrb, first: Tensor, position: Tensor) -> None:
        """`first` is the class token's (D, 1) input to the recurrence; `position` is (D, L)."""
        super().__init__()
        self.ssrb = ssrb
        (self.width, length) = position.shape
        self.side = side = math.isqrt(length)
        self.position = (position - position.mean(0)).unsqueeze(2)
        self.shift = (ssrb.to_delta.bias[:, None] + ssrb.delta0[:, 0, 1:]).unsqueeze(2)
        transfer = ssrb.transfer().transpose(1, 2)  # (D, state, input), with the class token at 0
        starts = torch.arange(side) * side  # the state before each block, and its inputs after it
        spans = [slice(start, start + side + 1) for start in starts.tolist()]
        blocks = torch.stack([transfer[:, span, span][:, 1:] for span in spans], 1)
        self.carried = blocks[..., :1].contiguous()
        self.within = blocks[..., 1:].contiguous()
        self.to_starts = transfer[:, starts, 1:]
        self.from_first = (transfer[:, starts, 0] * first).unsqueeze(2)

    def forward(self, cells: Tensor) -> Tensor:
        """From centred (D, L, pixels), sums over L: normalised tokens, outputs, any gated part."""
        ssrb = self.ssrb
        width = self.width
        side = self.side
        tokens = (width, side * side, -1)
        centred = (cells + self.position).reshape(width, -1)
        variance = (centred * centred).mean(0, keepdim=True)
        normal = centred * torch.div(cells.new_ones(()), (variance + _NORM_EPSILON).sqrt())
        x = normal * ssrb.norm_scale[:, 0] + ssrb.norm_shift[:, 0]
        b, c = (to.weight @ x + to.bias[:, None] for to in (ssrb.to_b, ssrb.to_c))
        delta = ((ssrb.to_delta.weight @ x).reshape(tokens) + self.shift).sigmoid()
        inputs = delta.reshape(width, -1) * b * x
        before = (self.to_starts @ inputs.reshape(tokens) + self.from_first).unsqueeze(2)
        state = self.within @ inputs.reshape(width, side, side, -1) + self.carried * before
        state = state.reshape(width, -1)
        z = x.sigmoid()
        terms = [x, c * state * z, x * z] if ssrb.gate_every_token else [x, (c * state + x * x) * z]
        return torch.stack([term.reshape(tokens).sum(1) for term in terms])


# While it is traced, a size is a tensor. These two keep it one, so the graph takes any size.
def _divide_up(count: int, size: int) -> int:
    return (count + (size - 1)) // size


def _padded_range(count: int, length: int) -> Tensor:
    """0, 1, ... below `count`, with the last repeated to that length."""
    numbers = torch.arange(length)
    return numbers - (numbers >= count) * (numbers - (count - 1))
