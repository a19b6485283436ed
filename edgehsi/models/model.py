"""A whole model: from corrected values to logits and novelty."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.flop_counter import FlopCounterMode

from edgehsi.models.network import Network, Projection
from edgehsi.models.novelty import NoveltyModel
from edgehsi.models.pixel_layers import ShapeProjection


class Model(nn.Module):
    """A complete classifier, as a run stores it: projection, network and softmax temperature.

    Attributes:
        lookout: The novelty model, for a network that gives no novelty; None in runs of format 1.
            Runs store its weights under this name.
    """

    temperature: Tensor

    def __init__(self, projection: Projection, network: Network) -> None:
        super().__init__()
        self.projection = projection
        self.network = network
        self.lookout: NoveltyModel | None = None
        self.register_buffer("temperature", torch.ones(()))

    @property
    def has_novelty(self) -> bool:
        return self.network.gives_novelty or self.lookout is not None

    @property
    def shares_projection(self) -> bool:
        """Whether the network and the novelty model take the same features."""
        return self.lookout is not None and self.lookout.projection is self.projection

    def add_novelty(self, novelty: NoveltyModel) -> None:
        """Give it a novelty model. A network that takes shapes then takes that model's."""
        self.lookout = novelty
        if isinstance(self.projection, ShapeProjection):
            self.projection = novelty.projection

    def logits(self, values: Tensor, valid: Tensor, where: Tensor | None = None) -> Tensor:
        return self.infer(values, valid, where)[0]

    @torch.no_grad()
    def infer(
        self, values: Tensor, valid: Tensor, where: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Classify a whole scene. Only pixels in `where` are sure to be computed.

        Args:
            values: (lines, bands, samples), in the model's units.
            valid: (lines, samples) bool.
            where: (lines, samples) bool.

        Returns:
            (lines, classes, samples) logits, and (lines, samples) novelty, or 0 if it has none.
        """
        network = self.network
        padding = [self.network.reach] * 4
        features = functional.pad(self.projection(values, valid), padding)
        shared = network.trunk(features)[0]
        novelty = shared[-1] if network.gives_novelty else values.new_zeros(valid.shape)
        if self.lookout:
            if not self.shares_projection:
                features = functional.pad(self.lookout.projection(values, valid), padding)
            novelty = self.lookout.trunk(features)[0, 0]
        return self._heads(shared, where), novelty

    @torch.no_grad()
    def from_features(self, features: Tensor) -> Tensor:
        """Like `logits`, but from already projected (1, features, lines, samples)."""
        padded = functional.pad(features, [self.network.reach] * 4)
        return self._heads(self.network.trunk(padded)[0], None)

    def _heads(self, shared: Tensor, where: Tensor | None) -> Tensor:
        network = self.network
        if network.all_trunk:
            return network.head(shared.transpose(0, 1)) / self.temperature
        windows = shared.unfold(1, network.window, 1).unfold(2, network.window, 1)
        lines, samples = windows.shape[1:3]
        if where is None:
            where = torch.ones(lines, samples, dtype=torch.bool, device=shared.device)
        parts = []
        for pixels in where.nonzero().split(64):
            cells = windows[:, pixels[:, 0], pixels[:, 1]].flatten(2).permute(1, 2, 0)
            parts.append(network.head(network.arrange(cells)))
        logits = shared.new_zeros(lines, samples, parts[0].shape[1])
        logits[where] = torch.cat(parts)
        return logits.transpose(1, 2) / self.temperature

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.network.parameters())

    def macs_per_pixel(self) -> int:
        model = copy.deepcopy(self).cpu().eval()
        return macs_per_pixel(model.logits, self.projection.weight.shape[1])


def macs_per_pixel(classify: Callable[[Tensor, Tensor], object], bands: int) -> int:
    """Multiply-accumulates in products and convolutions, for one more pixel of a wide scene."""

    def count(lines: int, samples: int) -> int:
        with FlopCounterMode(display=False) as counter:
            classify(torch.zeros(lines, bands, samples), torch.ones(lines, samples))
        return counter.get_total_flops() // 2

    return count(2, 2) - count(1, 2) - count(2, 1) + count(1, 1)
