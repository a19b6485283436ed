"""What the FP16 and INT8 rewrites share: the parts of a graph by name, and rebuilding it."""

import re
from collections.abc import Iterable, Sequence

import onnx
from onnx import helper


def scope(node: onnx.NodeProto) -> str:
    """The torch module that a node came from, the same for every chunk; '' for the step's own."""
    modules = node.name.split("/")[1:-1]
    return "/".join(re.sub(r"_\d+$", "", module) for module in modules)


def always_float(model: onnx.ModelProto) -> set[str]:
    """The scopes that stay in FP32 at every precision.

    Raw counts reach FP16's limit and whitening amplifies rounding, hence the projection. A module
    that cuts values into levels would cut them elsewhere, and a bare exponential would overflow.
    The step's own nodes carry the state and make the confidence. Novelty has no gate to guard it,
    and nor has the module that holds it, which scales the confidence.
    """
    scopes = {scope(node) for node in model.graph.node}
    novelty = {name for name in scopes if "novelty" in name.split("/")}
    holders = {name.partition("/novelty")[0] for name in novelty}
    fragile = {scope(node) for node in model.graph.node if node.op_type in ("Floor", "Exp")}
    return {"", "projection"} | novelty | holders | fragile


def replace_nodes(
    model: onnx.ModelProto, nodes: Sequence[onnx.NodeProto], added: Iterable[onnx.TensorProto]
) -> onnx.ModelProto:
    """A copy of the model with other nodes, and only the constants that they use."""
    used = {name for node in nodes for name in node.input}
    graph, result = model.graph, onnx.ModelProto()
    constants = [tensor for tensor in (*graph.initializer, *added) if tensor.name in used]
    result.CopyFrom(model)
    result.graph.CopyFrom(
        helper.make_graph(nodes, graph.name, graph.input, graph.output, constants)
    )
    return result
