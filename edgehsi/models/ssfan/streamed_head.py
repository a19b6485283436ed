"""SSFAN's head, rewritten exactly for a stream.

Tokens are (D, L, pixels), so that every operation runs along pixels, and gathering them is copying
runs of a row. The recurrence is solved in blocks, at a tenth of the cost. The class token is the
same for every pixel, and the mean of the tokens is a box filter.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.models.ssfan.ssrb import NORM_EPSILON, Ssrb

# Pixels are copied in runs of this many. So many chunks of a step each fit a core's cache.
RUN, CHUNKS = 16, 40


class _Chunk(nn.Module):
    """(D, L, pixels) cells, centred over D, to the sums over L that the rest of the head needs."""

    def __init__(self, ssrb: Ssrb, first: Tensor, position: Tensor) -> None:
        """`first` is the class token's (D, 1) input to the recurrence; `position` is (D, L)."""
        super().__init__()
        self.ssrb, (self.width, length) = ssrb, position.shape
        self.side = side = math.isqrt(length)
        self.scale = ssrb.norm_scale.flatten().diag()
        self.position = (position - position.mean(0)).unsqueeze(2)
        self.shift = (ssrb.to_delta.bias[:, None] + ssrb.delta0[:, 0, 1:]).unsqueeze(2)
        transfer = ssrb.transfer().transpose(1, 2)  # (D, state, input), with the class token at 0
        starts = torch.arange(side) * side  # the state before each block, and its inputs after it
        spans = [slice(start, start + side + 1) for start in starts.tolist()]
        self.within = torch.stack([transfer[:, span, span][:, 1:] for span in spans], 1)
        self.to_end = self.within[:, :, -1:, 1:].contiguous()
        self.between = transfer[:, starts][:, :, starts + side]
        self.from_first = (transfer[:, starts, 0] * first).unsqueeze(2)

    def forward(self, cells: Tensor) -> Tensor:
        """(2 or 3, D, pixels): of the normalised tokens, of the outputs, and of what is gated."""
        ssrb, width, side = self.ssrb, self.width, self.side
        shape, ones = (width, side * side, -1), cells.new_ones(1, side * side)
        centred = (cells + self.position).reshape(width, -1)
        variance = cells.new_full((1, width), 1 / width) @ (centred * centred)
        normal = centred * torch.div(cells.new_ones(()), (variance + NORM_EPSILON).sqrt())
        x = torch.addmm(ssrb.norm_shift[:, 0], self.scale, normal)
        b, c = (torch.addmm(to.bias[:, None], to.weight, x) for to in (ssrb.to_b, ssrb.to_c))
        delta = ((ssrb.to_delta.weight @ x).reshape(shape) + self.shift).sigmoid()
        inputs = (delta.reshape(width, -1) * b * x).reshape(width, side, side, -1)
        before = self.between @ (self.to_end @ inputs).squeeze(2) + self.from_first
        state = (self.within @ torch.cat([before.unsqueeze(2), inputs], 2)).reshape(width, -1)
        z = x.sigmoid()
        terms = [x, c * state * z, x * z] if ssrb.gate_every_token else [x, (c * state + x * x) * z]
        return torch.stack([(ones @ term.reshape(shape)).squeeze(1) for term in terms])


class RowHead(nn.Module):
    """From (D, rows, width) of trunk output to (lines, classes, samples) logits.

    It also gives the sums along the scan, which a native kernel can make in its place.
    """

    @torch.no_grad()
    def __init__(
        self,
        ssrb: Ssrb,
        class_token: Tensor,
        position: Tensor,
        order: Tensor,
        finish: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__()
        self.finish, self.side = finish, math.isqrt(len(order))
        self.down, self.across = order // self.side, order % self.side
        position, class_token = position[:, 0], class_token.flatten()
        self.constant = class_token + position.sum(1)
        x, first = ssrb.of_class_token(class_token + position[:, 0])
        self.first_x, self.first_gated = x, x * x.sigmoid()
        self.first_output = ssrb.to_c(x) * first * x.sigmoid()
        self.chunk = _Chunk(ssrb, first[:, None], position[:, 1:])

    def forward(self, shared: Tensor) -> tuple[Tensor, Tensor]:
        side, ssrb, width = self.side, self.chunk.ssrb, int(shared.shape[0])
        rows, samples = shared.shape[1], shared.shape[2] - (side - 1)
        runs, lines = _ceiling(samples, RUN), rows - (side - 1)
        beyond = _up_to(shared.shape[2], runs * RUN + (side - 1))
        centred = (shared - shared.mean(0, keepdim=True))[:, :, beyond]
        shifted = [centred[:, :, across : across + runs * RUN] for across in range(side)]
        table = torch.cat(shifted, 1).reshape(width, -1, RUN)
        # The last run is repeated, to fill the chunks evenly.
        starts = _up_to(lines * runs, _ceiling(lines * runs, CHUNKS) * CHUNKS)
        cells = ((self.across * rows + self.down) * runs)[:, None] + starts.reshape(CHUNKS, 1, -1)
        sums = torch.cat(
            [self.chunk(table[:, cells[n]].reshape(width, side * side, -1)) for n in range(CHUNKS)],
            2,
        )
        terms = 2 + ssrb.gate_every_token
        sums = sums[:, :, : lines * runs * RUN].reshape(terms, width, lines, -1)[..., :samples]
        x, outputs, *gated = (sums[n].reshape(width, -1).T for n in range(terms))

        box = shared.unsqueeze(0)
        for kernel in ((side, 1), (1, side)):
            box = functional.conv2d(box, box.new_ones(width, 1, *kernel), groups=width)
        length = side * side + 1
        gate = ssrb.gate((x + self.first_x) / length)
        outputs = outputs + self.first_output + gate * sum(gated, self.first_gated)
        logits = self.finish((box.reshape(width, -1).T + self.constant + outputs) / length)
        return logits.reshape(lines, samples, int(logits.shape[1])).transpose(1, 2), sums


# While it is traced, a size is a tensor. These two keep it one, and so keep it free.
def _ceiling(count: int, size: int) -> int:
    return (count + (size - 1)) // size


def _up_to(count: int, length: int) -> Tensor:
    """0, 1, ... below `count`, with the last repeated to that length."""
    numbers = torch.arange(length)
    return numbers - (numbers >= count) * (numbers - (count - 1))
