"""Any model as one step: (a block of lines, state) to (labels, confidence, new state)."""

import copy

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.formats.manifest import StateSpec
from edgehsi.models.network import Model, Network


class _Head(nn.Module):
    """Puts the head's nodes under one name in the graph."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, windows: Tensor) -> Tensor:
        return self.network.head(windows)


class Step(nn.Module):
    """The torch module that is traced into the step graph.

    Each stage of the trunk, and the head's window, keeps as state the past rows that it needs, so
    no line is computed twice. The output lags the input by the network's reach.
    """

    offsets: Tensor

    def __init__(self, model: Model) -> None:
        super().__init__()
        model = copy.deepcopy(model).cpu().eval()
        model.network.freeze()
        self.projection, self.network = model.projection, model.network
        self.head = _Head(self.network)
        self.inverse_temperature = 1 / model.temperature.item()
        cells = torch.arange(self.network.window)
        self.register_buffer("offsets", torch.cartesian_prod(cells, cells).T)
        self.requires_grad_(False).eval()

    def state_specs(self) -> tuple[StateSpec, ...]:
        """Each state's shape, and the value that it has over ground outside the scene."""
        network, specs = self.network, list[StateSpec]()
        side = 2 * network.reach + 1
        x = torch.zeros(1, len(self.projection.weight), side, side)
        for stage in (*network.stages, None):
            if rows := 2 * stage.radius if stage else network.window - 1:
                rest = tuple(x[0, :, 0, 0].tolist())
                specs.append(StateSpec(f"state_{len(specs)}", rows, x.shape[3] - 1, rest))
            x = stage(x) if stage else x
        return tuple(specs)

    def forward(self, lines: Tensor, valid: Tensor, *states: Tensor) -> tuple[Tensor, ...]:
        """Gives labels, confidence, probabilities, the new states, and the projected features."""
        network, past, kept = self.network, iter(states), []

        def with_past(x: Tensor, rows: int) -> Tensor:
            if rows:
                x = torch.cat([next(past), x], 2)
                kept.append(x[:, :, -rows:])
            return x

        features = self.projection(lines, valid)
        x = functional.pad(features, [network.reach] * 2) if network.reach else features
        for stage in network.stages:
            x = stage(with_past(x, 2 * stage.radius))
        x = with_past(x, network.window - 1).squeeze(0)
        logits = network.head(x.transpose(0, 1)) if network.all_trunk else self._heads(x, valid)
        # Softmax by hand: ONNX Runtime's is several times slower on any axis but the last.
        odds = ((logits - logits.amax(1, keepdim=True)) * self.inverse_temperature).exp()
        total = odds.new_ones(1, int(odds.shape[1])) @ odds
        confidence = torch.div(total.new_ones(()), total)  # the winner's odds are 1
        return logits.argmax(1).int(), confidence.squeeze(1), odds * confidence, *kept, features

    def _heads(self, shared: Tensor, valid: Tensor) -> Tensor:
        """Run the head on each pixel's window of (channels, rows, width) trunk output.

        The pixels go in a fixed number of chunks, which bounds memory without a Loop node. The last
        pixel is repeated to fill them evenly.
        """
        network, (lines, samples) = self.network, valid.shape
        chunks, width, count = network.chunks, samples + (network.window - 1), lines * samples
        filled = torch.div(count + (chunks - 1), chunks, rounding_mode="trunc") * chunks
        pixels = torch.minimum(torch.arange(filled), torch.as_tensor(count - 1))  # type: ignore[call-overload]
        corners = pixels + torch.div(pixels, samples, rounding_mode="trunc") * (network.window - 1)
        cells = network.arrange(corners.unsqueeze(1) + (self.offsets[0] * width + self.offsets[1]))
        cells = cells.reshape(chunks, -1, *map(int, cells.shape[1:]))
        table = shared.reshape(int(shared.shape[0]), -1).T
        logits = torch.cat([self.head(table[cells[chunk]]) for chunk in range(chunks)])
        return logits[:count].reshape(lines, samples, int(logits.shape[1])).transpose(1, 2)
