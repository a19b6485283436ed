"""Any model as one ONNX step: (a block of lines, state) to (labels, confidence, new state)."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import onnx
import torch
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.formats.artefacts.manifest import StateSpec
from edgehsi.models.model import Model
from edgehsi.models.network import Network, Projection, Stage
from edgehsi.models.novelty import NoveltyModel
from edgehsi.models.tracing import OPSET, onnx_bytes
from edgehsi.runtime.backends.base import LINES, SHARED, SUMS, VALID

FEATURES = "features"  # the name of the projection's output in the graph

_State = tuple[int, int, tuple[float, ...]]  # a `StateSpec` without its name
_TRACED_SIZE = (3, 7)  # lines and samples. Any will do but 1, which the tracer treats specially


class Step(nn.Module):
    """A model rewritten to take one block of lines at a time, which export traces into ONNX.

    Each stage of the trunk, and the head's window, keeps as state the past rows that it needs, so
    no line is computed twice. The output lags the input by the network's reach.
    """

    offsets: Tensor

    def __init__(self, model: Model) -> None:
        super().__init__()
        model = copy.deepcopy(model).cpu().eval()
        model.network.freeze()
        self.projection = model.projection
        self.network = model.network
        self.row_head = self.network.row_head()
        self.head = _HeadScope(self.network)
        self.novelty = model.lookout and _NoveltyScope(model.lookout, self.network.reach)
        self.has_novelty = model.has_novelty
        self.shares_projection = model.shares_projection
        self.inverse_temperature = 1 / model.temperature.item()
        cells = torch.arange(self.network.window)
        self.register_buffer("offsets", torch.cartesian_prod(cells, cells).T)
        self.requires_grad_(False).eval()

    def state_specs(self) -> tuple[StateSpec, ...]:
        """Each state's shape, and the value that it has over ground outside the scene."""
        network = self.network
        states = list(_states(self.projection, network.trunk, network.reach, network.window))
        if self.novelty:
            states += self.novelty.states()
        return _named(states)

    def forward(self, lines: Tensor, valid: Tensor, *states: Tensor) -> tuple[Tensor, ...]:
        """Gives the fields of a `StepOutput`, the new states, and tensors to cut the graph at."""
        network = self.network
        unused = iter(states)
        history = _RowHistory(unused)
        features = self.projection(lines, valid)
        x = history.run_trunk(network.trunk, features, network.reach)
        x = history.prepend(x, network.window - 1)
        x = x.squeeze(0)
        novelty = list[Tensor]()
        named = [features]
        if network.gives_novelty:
            novelty = [x[-1:].squeeze(0)]
        elif self.novelty:
            shapes = features if self.shares_projection else None
            (*novelty,) = self.novelty(lines, valid, *unused, features=shapes)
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
        confidence = torch.div(total.new_ones(()), total)  # the top class's odds are 1
        results = logits.argmax(1).int(), confidence.squeeze(1), odds * confidence, *novelty[:1]
        return *results, *history.new_states, *novelty[1:], *named

    def _heads(self, shared: Tensor, valid: Tensor) -> Tensor:
        """Run the head on each pixel's window of (channels, rows, width) trunk output.

        The pixels go in a fixed number of chunks, which bounds memory without a Loop node. The last
        pixel is repeated to fill them evenly.
        """
        network = self.network
        (lines, samples) = valid.shape
        chunks = network.chunks
        width = samples + (network.window - 1)
        count = lines * samples
        filled = torch.div(count + (chunks - 1), chunks, rounding_mode="trunc") * chunks
        pixels = torch.minimum(torch.arange(filled), torch.as_tensor(count - 1))  # type: ignore[call-overload]
        corners = pixels + torch.div(pixels, samples, rounding_mode="trunc") * (network.window - 1)
        cells = network.arrange(corners.unsqueeze(1) + (self.offsets[0] * width + self.offsets[1]))
        cells = cells.reshape(chunks, -1, *map(int, cells.shape[1:]))
        table = shared.reshape(int(shared.shape[0]), -1).T
        logits = torch.cat([self.head(table[cells[chunk]]) for chunk in range(chunks)])
        return logits[:count].reshape(lines, samples, int(logits.shape[1])).transpose(1, 2)


def _states(
    projection: Projection, trunk: nn.Sequential, reach: int, window: int
) -> Iterator[_State]:
    x = torch.zeros(1, projection.features, 2 * reach + 1, 2 * reach + 1)
    for stage in (*trunk, None):
        if rows := 2 * stage.radius if isinstance(stage, Stage) else window - 1:
            yield rows, x.shape[3] - 1, tuple(x[0, :, 0, 0].tolist())
        x = stage(x) if stage else x


def _named(states: Iterable[_State]) -> tuple[StateSpec, ...]:
    return tuple(StateSpec(f"state_{n}", *state) for n, state in enumerate(states))


class _HeadScope(nn.Module):
    """Wraps a network's head, so that its nodes are named /head/... in the graph."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, windows: Tensor) -> Tensor:
        return self.network.head(windows)


class _RowHistory:
    """Gives each stage the past rows that it needs, and collects those for the next step."""

    def __init__(self, states: Iterator[Tensor]) -> None:
        self._states = states
        self.new_states = list[Tensor]()

    def prepend(self, x: Tensor, rows: int) -> Tensor:
        if rows:
            x = torch.cat([next(self._states), x], 2)
            self.new_states.append(x[:, :, -rows:])
        return x

    def run_trunk(self, trunk: nn.Sequential, features: Tensor, reach: int) -> Tensor:
        x = functional.pad(features, [reach] * 2) if reach else features
        for stage in trunk:
            assert isinstance(stage, Stage)
            x = stage(self.prepend(x, 2 * stage.radius))
        return x


class _NoveltyScope(nn.Module):
    """Wraps the novelty model, so that its nodes are named /novelty/... in the graph."""

    def __init__(self, model: NoveltyModel, reach: int) -> None:
        super().__init__()
        self.lookout = model  # bundles name its weights `novelty.lookout.*`
        self.reach = reach

    def states(self) -> Iterator[_State]:
        return _states(self.lookout.projection, self.lookout.trunk, self.reach, 1)

    def forward(
        self, lines: Tensor, valid: Tensor, *states: Tensor, features: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """Novelty and the new states. `features` are its projection's, if already known."""
        if features is None:
            features = self.lookout.projection(lines, valid)
        history = _RowHistory(iter(states))
        novelty = history.run_trunk(self.lookout.trunk, features, self.reach)[0, 0]
        return novelty, *history.new_states


class _NoveltyStep(nn.Module):
    """A step of novelty alone, with its nodes named as they are in a whole step."""

    def __init__(self, model: NoveltyModel, reach: int) -> None:
        super().__init__()
        self.novelty = _NoveltyScope(copy.deepcopy(model).cpu(), reach)
        self.requires_grad_(False).eval()

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return self.novelty(*inputs)


def novelty_graph(model: NoveltyModel, reach: int) -> tuple[onnx.ModelProto, tuple[StateSpec, ...]]:
    """A graph that gives only novelty, to put beside a compiled classifier's, and its states."""
    step = _NoveltyStep(model, reach)
    states = _named(step.novelty.states())
    bands = model.projection.weight.shape[1]
    return _trace_step(step, bands, states, {"novelty": ["block", "samples"]}, {}), states


def _trace_step(
    step: nn.Module,
    bands: int,
    states: Sequence[StateSpec],
    results: dict[str, Any],
    named: dict[str, Any],
) -> onnx.ModelProto:
    """Trace a module that gives the `results`, the next states, and then the `named` tensors."""
    lines, samples = _TRACED_SIZE
    example = (torch.zeros(lines, bands, samples), torch.ones(lines, samples))
    initial = (torch.from_numpy(state.initial(samples)) for state in states)
    shapes: dict[StateSpec, Any] = {s: [*s.shape(0)[:3], s.width_name] for s in states}
    inputs: dict[str, Any] = {LINES: ["block", bands, "samples"], VALID: ["block", "samples"]}
    return trace(
        step,
        (*example, *initial),
        inputs | {state.name: shapes[state] for state in states},
        results | {state.output: shapes[state] for state in states} | named,
    )


def step_graph(step: Step, states: Sequence[StateSpec], classes: int) -> onnx.ModelProto:
    """The step graph, for any block size and line width."""
    features = step.projection.features
    bands = step.projection.weight.shape[1]
    plane = ["block", "samples"]
    depth = ["block", classes, "samples"]
    results: dict[str, Any] = {"labels": plane, "confidence": plane, "probabilities": depth}
    if step.has_novelty:
        results["novelty"] = plane
    named: dict[str, Any] = {FEATURES: [1, features, *plane]}
    if step.row_head:
        named |= {SHARED: ["tokens", "rows", "columns"], SUMS: ["terms", "tokens", *plane]}
    model = _trace_step(step, bands, states, results, named)
    del model.graph.output[-len(named) :]  # no longer outputs, but still named for later cuts
    helper.set_model_props(model, {"margins": str([state.margin for state in states])})
    onnx.checker.check_model(model)
    return model


def trace(
    module: torch.nn.Module,
    example: tuple[torch.Tensor, ...],
    inputs: dict[str, Sequence[int | str]],
    outputs: dict[str, Sequence[int | str]],
) -> onnx.ModelProto:
    """Export at opset 17. In the shapes, a name marks an axis whose size is free."""
    shapes = inputs | outputs
    free = {
        name: {axis: size for axis, size in enumerate(shape) if isinstance(size, str)}
        for name, shape in shapes.items()
    }
    names = {"input_names": list(inputs), "output_names": list(outputs)}
    model = onnx.load_from_string(onnx_bytes(module, example, dynamic_axes=free, **names))
    for value in model.graph.output:  # the tracer forgets the sizes that it could not prove
        kind = value.type.tensor_type.elem_type
        value.CopyFrom(helper.make_tensor_value_info(value.name, kind, shapes[value.name]))
    _fold_constants(model)
    return model


def _fold_constants(model: onnx.ModelProto) -> None:
    """Compute whatever depends on no input, and store each distinct constant once.

    TensorRT wants weights, pads and axes as initializers, and a head's chunks repeat them all.
    """
    graph = model.graph
    constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in graph.initializer}
    outputs = {value.name for value in graph.output}
    nodes = []
    for node in graph.node:
        feeds = {name: constants.get(name) for name in node.input if name}
        fixed = all(value is not None for value in feeds.values()) and not outputs & {*node.output}
        if fixed and not any(attribute.HasField("g") for attribute in node.attribute):
            values: Any = ReferenceEvaluator(node, opsets={"": OPSET}).run(None, feeds)
            constants.update(zip(node.output, values, strict=True))
        else:
            nodes.append(node)
    first: dict[object, str] = {}
    names = {}
    for name in dict.fromkeys(name for node in nodes for name in node.input if name in constants):
        value = constants[name]
        names[name] = first.setdefault((value.dtype, value.shape, value.tobytes()), name)
    for node in nodes:
        node.input[:] = [names.get(name, name) for name in node.input]
    tensors = [numpy_helper.from_array(constants[name], name) for name in first.values()]
    model.graph.CopyFrom(helper.make_graph(nodes, "step", graph.input, graph.output, tensors))
