"""FP16 graphs: half-precision modules, with casts at their edges."""

from collections.abc import Collection

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from edgehsi.calib.layers import always_float, replace_nodes, scope

_HALF_MAX = float(np.finfo(np.float16).max)
# These state their own output type, or take only FP32 parameters.
_STAY_FLOAT = {"Cast", "ConstantOfShape", "EyeLike", "Range", "Resize", "Shape"}


def find_modules(model: onnx.ModelProto) -> list[str]:
    """The scopes that can be FP16."""
    kept = always_float(model)
    return [name for name in dict.fromkeys(map(scope, model.graph.node)) if name not in kept]


def halve(
    model: onnx.ModelProto, chosen: Collection[str], simulate: bool = False
) -> onnx.ModelProto:
    """The graph with the `chosen` modules in FP16. Its inputs and outputs stay FP32.

    ONNX Runtime computes an FP16 graph in FP32 on most CPUs, which hides what a GPU would lose.
    With `simulate`, the nodes stay FP32 and each result is rounded to FP16, overflow included.
    """
    graph = onnx.shape_inference.infer_shapes(model).graph
    described = (*graph.input, *graph.value_info, *graph.output)
    floats = {v.name for v in described if v.type.tensor_type.elem_type == TensorProto.FLOAT}
    weights = {t.name: t for t in graph.initializer if t.data_type == TensorProto.FLOAT}
    nodes: list[onnx.NodeProto] = []
    added: list[onnx.TensorProto] = []
    halves: dict[str, str] = {}

    def cast(source: str, target: str, kind: int) -> str:
        nodes.append(helper.make_node("Cast", [source], [target], f"{target}/Cast", to=kind))
        return target

    def half_of(name: str) -> str:
        if name not in halves:
            halves[name] = f"{name}/fp16"
            if name in weights:
                rounded = (
                    numpy_helper.to_array(weights[name]).clip(-_HALF_MAX, _HALF_MAX).astype("f2")
                )
                added.append(
                    numpy_helper.from_array(
                        rounded.astype("f4" if simulate else "f2"), halves[name]
                    )
                )
            elif simulate:
                cast(
                    cast(name, f"{name}/rounded", TensorProto.FLOAT16),
                    halves[name],
                    TensorProto.FLOAT,
                )
            else:
                cast(name, halves[name], TensorProto.FLOAT16)
        return halves[name]

    for node in graph.node:
        if scope(node) not in chosen or node.op_type in _STAY_FLOAT:
            nodes.append(node)
            continue
        node.input[:] = [half_of(n) if n in floats or n in weights else n for n in node.input]
        results = [name for name in node.output if name in floats]
        node.output[:] = [f"{n}/fp16" if n in floats else n for n in node.output]
        nodes.append(node)
        for name in results:
            halves[name] = name if simulate else f"{name}/fp16"
            half = (
                cast(f"{name}/fp16", f"{name}/rounded", TensorProto.FLOAT16)
                if simulate
                else halves[name]
            )
            cast(half, name, TensorProto.FLOAT)
    needed = {name for node in nodes for name in node.input} | {
        value.name for value in graph.output
    }
    return replace_nodes(
        model, [n for n in nodes if n.op_type != "Cast" or n.output[0] in needed], added
    )
