"""Any model as one step: (a block of lines, state) to (labels, confidence, novelty, new state)."""

import copy
from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.formats.artefacts.manifest import StateSpec
from edgehsi.models.model import Model
from edgehsi.models.network import Network, Projection, Stage
from edgehsi.models.novelty import NoveltyModel


class _Head(nn.Module):
    """Puts the head's nodes under one name in the graph."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, windows: Tensor) -> Tensor:
        return self.network.head(windows)


class _Past:
    """Hands each layer its state, in order, and collects the new ones."""

    def __init__(self, states: Iterator[Tensor]) -> None:
        self._states, self.kept = states, list[Tensor]()

    def before(self, x: Tensor, rows: int) -> Tensor:
        if rows:
            x = torch.cat([next(self._states), x], 2)
            self.kept.append(x[:, :, -rows:])
        return x

    def through(self, trunk: nn.Sequential, features: Tensor, reach: int) -> Tensor:
        x = functional.pad(features, [reach] * 2) if reach else features
        for stage in trunk:
            assert isinstance(stage, Stage)
            x = stage(self.before(x, 2 * stage.radius))
        return x


class _Novelty(nn.Module):
    """Puts a lookout's nodes under one name in the graph."""

    def __init__(self, lookout: NoveltyModel, reach: int) -> None:
        super().__init__()
        self.lookout, self.reach = lookout, reach

    def forward(self, lines: Tensor, valid: Tensor, *states: Tensor) -> tuple[Tensor, ...]:
        past, features = _Past(iter(states)), self.lookout.projection(lines, valid)
        return past.through(self.lookout.trunk, features, self.reach)[0, 0], *past.kept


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
        self.row_head = self.network.row_head()
        self.head = _Head(self.network)
        self.novelty = model.lookout and _Novelty(model.lookout, self.network.reach)
        self.has_novelty = model.has_novelty
        self.inverse_temperature = 1 / model.temperature.item()
        cells = torch.arange(self.network.window)
        self.register_buffer("offsets", torch.cartesian_prod(cells, cells).T)
        self.requires_grad_(False).eval()

    def state_specs(self) -> tuple[StateSpec, ...]:
        """Each state's shape, and the value that it has over ground outside the scene."""
        network = self.network
        states = list(self._states(self.projection, network.trunk, network.window))
        if self.novelty:
            states += self._states(self.novelty.lookout.projection, self.novelty.lookout.trunk, 1)
        return tuple(StateSpec(f"state_{n}", *state) for n, state in enumerate(states))

    def _states(
        self, projection: Projection, trunk: nn.Sequential, window: int
    ) -> Iterator[tuple[int, int, tuple[float, ...]]]:
        side = 2 * self.network.reach + 1
        x = torch.zeros(1, projection.features, side, side)
        for stage in (*trunk, None):
            if rows := 2 * stage.radius if isinstance(stage, Stage) else window - 1:
                yield rows, x.shape[3] - 1, tuple(x[0, :, 0, 0].tolist())
            x = stage(x) if stage else x

    def forward(self, lines: Tensor, valid: Tensor, *states: Tensor) -> tuple[Tensor, ...]:
        """Gives the fields of a `StepOutput`, the new states, and tensors that are to be named."""
        network, past = self.network, _Past(left := iter(states))
        features = self.projection(lines, valid)
        x = past.before(past.through(network.trunk, features, network.reach), network.window - 1)
        x, novelty, named = x.squeeze(0), list[Tensor](), [features]
        if network.gives_novelty:
            novelty = [x[-1:].squeeze(0)]
        elif self.novelty:
            (*novelty,) = self.novelty(lines, valid, *left)
        if network.all_trunk:
            logits = network.head(x.transpose(0, 1))
        elif self.row_head:
            logits, sums = self.row_head(x)
            named += [x, sums]
        else:
            logits = self._heads(x, valid)
        # Softmax by hand: ONNX Runtime's is several times slower on any axis but the last.
        odds = ((logits - logits.amax(1, keepdim=True)) * self.inverse_temperature).exp()
        total = odds.new_ones(1, int(odds.shape[1])) @ odds
        confidence = torch.div(total.new_ones(()), total)  # the winner's odds are 1
        results = logits.argmax(1).int(), confidence.squeeze(1), odds * confidence, *novelty[:1]
        return *results, *past.kept, *novelty[1:], *named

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
