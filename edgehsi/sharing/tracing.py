"""From a classifier in ONNX to a `PatchGraph`, by running it and looking at every tensor.

Whatever depends only on shapes becomes a constant. That removes the nodes of torch's exporter
that TensorRT refuses: the `If` of a squeeze, and the negative `Gather` of a chunk.
"""

from collections.abc import Iterator

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from edgehsi.sharing.builder import attributes_of, renamed, subgraphs
from edgehsi.sharing.graph import PATCHES, Node, PatchGraph, UnsupportedError
from edgehsi.sharing.lowering import lower
from edgehsi.sharing.unbatching import batch_axes, unbatch

_RESHAPES = ("Dropout", "Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze")
_DEFAULT_AXIS = {
    **dict.fromkeys(("ArgMax", "ArgMin", "Concat", "Gather", "GatherElements", "Split"), 0),
    **dict.fromkeys(("Hardmax", "LayerNormalization", "LogSoftmax", "LpNormalization"), -1),
    **dict.fromkeys(("Softmax", "TopK"), -1),
}

Values = dict[str, np.ndarray]


def trace(classifier: onnx.ModelProto, examples: np.ndarray, batch: int) -> PatchGraph:
    """The graph of one patch, from a classifier that runs on batches of that size.

    Args:
        examples: (2, features, patch, patch) float32: two patches that differ.
    """
    model = onnx.ModelProto()
    model.CopyFrom(classifier)
    patches = np.repeat(examples[:1], batch, axis=0)
    while True:
        probe = _Probe(model)
        values = probe.run(patches)
        if not _inline_branches(model.graph, values):
            break
    graph = _patch_graph(model.graph, values)
    if batch > 1:
        unbatch(graph, batch, batch_axes(probe.run, patches, examples[1]))
    lower(graph)
    graph.drop_unused_nodes()
    return graph


class _Probe:
    """Runs a model as it is written, and gives every tensor."""

    def __init__(self, model: onnx.ModelProto) -> None:
        self._names = [name for node in model.graph.node for name in node.output if name]
        tapped = onnx.ModelProto()
        tapped.CopyFrom(model)
        del tapped.graph.output[:]
        tapped.graph.output.extend(onnx.ValueInfoProto(name=name) for name in self._names)
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.intra_op_num_threads = 1
        options.log_severity_level = 4
        self._session = onnxruntime.InferenceSession(
            tapped.SerializeToString(), options, providers=["CPUExecutionProvider"]
        )

    def run(self, patches: np.ndarray) -> Values:
        found = self._session.run(self._names, {PATCHES: patches})
        return {PATCHES: patches} | dict(zip(self._names, found, strict=True))


def _varying(graph: onnx.GraphProto) -> set[str]:
    """The tensors whose values depend on the patch's."""
    varying = {PATCHES}
    for node in graph.node:
        reads_values = node.op_type not in ("Shape", "Size") and varying.intersection(node.input)
        if reads_values or subgraphs(node):
            varying.update(node.output)
    return varying


def _inline_branches(graph: onnx.GraphProto, values: Values) -> bool:
    """Replace each If that the shapes decide by the branch that it takes. Were there any?"""
    varying = _varying(graph)
    nodes = []
    inlined = False
    for node in graph.node:
        if node.op_type != "If" or node.input[0] in varying or node.input[0] not in values:
            nodes.append(node)
            continue
        branch = attributes_of(node)["then_branch" if values[node.input[0]] else "else_branch"]
        outer = {name: name for name in (*values, *(t.name for t in graph.initializer))}
        branch = renamed(branch, f"{node.output[0]}/", outer)
        graph.initializer.extend(branch.initializer)
        nodes += branch.node
        for result, output in zip(branch.output, node.output, strict=True):
            nodes.append(helper.make_node("Identity", [result.name], [output]))
        inlined = True
    graph.CopyFrom(helper.make_graph(nodes, "patch", graph.input, graph.output, graph.initializer))
    return inlined


def _patch_graph(source: onnx.GraphProto, values: Values) -> PatchGraph:
    varying = _varying(source)
    values = values | {tensor.name: numpy_helper.to_array(tensor) for tensor in source.initializer}
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    graph = PatchGraph(
        nodes=[],
        outputs=[value.name for value in source.output],
        constants={name: value for name, value in arrays.items() if name not in varying},
        shapes={name: value.shape for name, value in arrays.items()},
        dtypes={name: value.dtype for name, value in arrays.items()},
    )
    for proto in source.node:
        if not varying.intersection(proto.output):
            continue
        name = proto.name or proto.output[0]
        node = Node(proto.op_type, name, [*proto.input], [*proto.output], attributes_of(proto))
        node.domain = proto.domain.removeprefix("ai.onnx") and proto.domain
        try:
            if subgraphs(proto) or not all(name in arrays for name in node.outputs if name):
                raise UnsupportedError("it has a loop, a branch or a list")
            graph.nodes += _plain_nodes(node, graph)
        except UnsupportedError as error:
            raise UnsupportedError(f"{node}: {error}") from None
    return graph


def _plain_nodes(node: Node, graph: PatchGraph) -> Iterator[Node]:
    """A node with its axes written out and never negative, and with no shape among its inputs."""
    data = node.inputs[0]
    attributes = node.attributes
    shape = graph.shapes[data]
    if node.op in _DEFAULT_AXIS:
        attributes["axis"] = attributes.get("axis", _DEFAULT_AXIS[node.op]) % len(shape)
    same_type = node.op == "Cast" and graph.dtypes[data] == graph.dtypes[node.outputs[0]]
    if node.op in _RESHAPES or same_type:
        node = Node("Reshape", node.name, [data], node.outputs[:1])
    elif node.op == "Expand":
        node.inputs = [data]
    elif node.op == "Transpose":
        attributes.setdefault("perm", list(range(len(shape)))[::-1])
    elif node.op.startswith("Reduce"):
        axes = (
            graph.constant(node.inputs[1]) if any(node.inputs[1:]) else attributes.get("axes", ())
        )
        if not len(axes) and not attributes.pop("noop_with_empty_axes", 0):
            axes = range(len(shape))
        attributes["axes"] = sorted(int(axis) % len(shape) for axis in axes)
        node.inputs = [data]
    elif node.op == "Gather" and node.inputs[1] in graph.constants:
        indices = graph.constants[node.inputs[1]] % shape[attributes["axis"]]
        node.inputs[1] = graph.add_constant(np.asarray(indices))
    elif node.op == "Pad" and not any(node.inputs[2:]):
        node.inputs[2:] = [graph.add_constant(np.zeros((), graph.dtypes[data]))]
    elif node.op == "Slice":
        node = Node("Slice", node.name, [data], node.outputs, {"ranges": _ranges(node, graph)})
    elif node.op == "Split":
        axis = attributes["axis"]
        start = 0
        for output in node.outputs:
            part = range(start, start + graph.shapes[output][axis])
            yield Node("Slice", node.name, [data], [output], {"ranges": {axis: part}})
            start = part.stop
        return
    yield node


def _ranges(node: Node, graph: PatchGraph) -> dict[int, range]:
    """What a Slice keeps of each axis that it changes."""
    shape = graph.shapes[node.inputs[0]]
    given = [graph.constant(name).tolist() if name else None for name in node.inputs[1:]]
    starts, ends, axes, steps = [*given, None, None][:4]
    assert starts is not None and ends is not None
    ranges = {}
    for n, axis in enumerate(axes or range(len(starts))):
        whole = range(shape[axis])
        kept = whole[starts[n] : ends[n] : steps[n] if steps else 1]
        if kept != whole:
            ranges[axis % len(shape)] = kept
    return ranges
