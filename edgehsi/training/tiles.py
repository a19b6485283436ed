"""Training a network that is all trunk on tiles of ground, so that no pixel is computed twice."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.models.network import Network
from edgehsi.models.patch_layers import SceneNorm

_STEP_AREA = 40_000
# Where the labels do not fit one step, it takes several tiles of this side, to mix the classes.
_SIDE = 32


class Tiles:
    """Features with a last channel that marks the labelled pixels, and those pixels' classes."""

    def __init__(
        self, caches: Sequence[np.ndarray], indices: Sequence[np.ndarray], reach: int, batch: int
    ) -> None:
        """The arguments are those of `Patches`, and the loop's batch size."""
        self._caches, self._indices, self._reach = caches, indices, reach
        places = [np.argwhere(each >= 0) for each in indices]
        self._shape = np.max([np.ptp(each, axis=0) + 1 for each in places], axis=0)
        if len(places) * np.prod(self._shape + 2 * reach) > _STEP_AREA:
            self._shape = np.minimum(self._shape, _SIDE)
        self._corners = [
            (flight, *corner)
            for flight, each in enumerate(places)
            for corner in np.unique((each - each.min(0)) // self._shape, axis=0) * self._shape
            + each.min(0)
        ]
        self._at_once = max(1, _STEP_AREA // int(np.prod(self._shape + 2 * reach)))
        self._length = batch * math.ceil(len(self._corners) / self._at_once)

    def __len__(self) -> int:
        return self._length

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Random tiles, whatever the indices."""
        chosen = torch.randperm(len(self._corners))[: self._at_once]
        tiles, targets = zip(*(self._tile(*self._corners[n]) for n in chosen), strict=True)
        return torch.stack(tiles).permute(0, 3, 1, 2), torch.cat(targets)

    def _tile(self, flight: int, top: int, left: int) -> tuple[Tensor, Tensor]:
        (lines, samples), reach = self._shape, self._reach
        classes = torch.tensor(self._indices[flight][top:, left:][:lines, :samples]).long()
        x = torch.tensor(
            self._caches[flight][top:, left:][: lines + 2 * reach, : samples + 2 * reach]
        )
        x = torch.cat([x, functional.pad((classes >= 0).float(), [reach] * 4)[..., None]], 2)
        short = (0, 0, 0, samples - classes.shape[1], 0, lines - classes.shape[0])
        return functional.pad(x, short), classes[classes >= 0]


class OnTiles(nn.Module):
    """In training, from a batch of `Tiles` to (pixels, classes) logits. Otherwise, the network."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, x: Tensor) -> Tensor:
        if not self.training:
            return self.network(x)
        reach = self.network.reach
        where = x[:, -1, reach:-reach, reach:-reach] > 0
        norms = [module for module in self.network.modules() if isinstance(module, SceneNorm)]
        for norm in norms:
            norm.where = where
        shared = self.network.trunk(x[:, :-1].contiguous(memory_format=torch.channels_last))
        for norm in norms:
            norm.where = None
        return self.network.head(shared.permute(0, 2, 3, 1)[where])
