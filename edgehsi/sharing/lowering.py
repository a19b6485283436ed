"""Writing every kind of product as a MatMul of matrices, so that later passes need one rule.

That also turns scikit-learn's scaler and linear models into operators that TensorRT has.
"""

import math
import string
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from edgehsi.sharing.graph import Node, PatchGraph, UnsupportedError


def lower(graph: PatchGraph) -> None:
    """Rewrite the graph in place."""
    graph.drop_unused_nodes()
    used = {name for node in graph.nodes for name in node.inputs}.union(graph.outputs)
    nodes = []
    for node in graph.nodes:
        rewrite = _Rewrite(graph, node)
        only_last_is_used = not used.intersection(node.outputs[:-1])
        result = _RULES[node.op](rewrite, node) if node.op in _RULES and only_last_is_used else None
        if result is None:
            nodes.append(node)
        else:
            nodes += [*rewrite.nodes, Node("Reshape", node.name, [result], node.outputs[-1:])]
    graph.nodes = nodes


class _Rewrite:
    """Collects the nodes that replace one. Moving a constant gives another constant."""

    def __init__(self, graph: PatchGraph, node: Node) -> None:
        self.graph = graph
        self.nodes: list[Node] = []
        self._name = node.name
        self._dtype = graph.dtypes[node.outputs[-1]]

    def add(self, op: str, inputs: list[str], shape: Sequence[int], **attributes: Any) -> str:
        output = self.graph.add_tensor(shape, self._dtype)
        self.nodes.append(Node(op, self._name, inputs, [output], attributes))
        return output

    def constant(self, values: Any) -> str:
        return self.graph.add_constant(np.asarray(values, self._dtype))

    def elementwise(self, op: str, *inputs: str) -> str:
        shape = np.broadcast_shapes(*(self.graph.shapes[name] for name in inputs))
        return self.add(op, list(inputs), shape)

    def reshape(self, name: str, shape: Sequence[int]) -> str:
        if name in self.graph.constants:
            return self.constant(self.graph.constants[name].reshape(shape))
        return self.add("Reshape", [name], shape)

    def transpose(self, name: str, order: Sequence[int]) -> str:
        if list(order) == sorted(order):
            return name
        if name in self.graph.constants:
            return self.constant(self.graph.constants[name].transpose(order))
        shape = [self.graph.shapes[name][axis] for axis in order]
        return self.add("Transpose", [name], shape, perm=list(order))

    def sum(self, name: str, axes: Sequence[int]) -> str:
        if name in self.graph.constants:
            return self.constant(self.graph.constants[name].sum(tuple(axes), keepdims=True))
        shape = [1 if axis in axes else size for axis, size in enumerate(self.graph.shapes[name])]
        return self.add("ReduceSum", [name], shape, axes=list(axes), keepdims=1)

    def product(self, left: str, right: str) -> str:
        """A MatMul. A constant that is one matrix gets two axes, as INT8 weights must have."""
        if len(vector := self.graph.shapes[left]) == 1:
            left = self.reshape(left, (1, *vector))
        if len(vector := self.graph.shapes[right]) == 1:
            right = self.reshape(right, (*vector, 1))
        first = self.graph.shapes[left]
        second = self.graph.shapes[right]
        shape = *np.broadcast_shapes(first[:-2], second[:-2]), first[-2], second[-1]
        if right in self.graph.constants and math.prod(second[:-2]) == 1 and len(second) > 2:
            right = self.reshape(right, second[-2:])
            if len(first) < len(shape):
                left = self.reshape(left, (1,) * (len(shape) - len(first)) + first)
        return self.add("MatMul", [left, right], shape)


def _matmul(rewrite: _Rewrite, node: Node) -> str:
    return rewrite.product(*node.inputs)


def _gemm(rewrite: _Rewrite, node: Node) -> str:
    def scaled(name: str, factor: float) -> str:
        if name in rewrite.graph.constants:
            return rewrite.constant(rewrite.graph.constants[name] * factor)
        return name if factor == 1 else rewrite.elementwise("Mul", name, rewrite.constant(factor))

    left, right = (
        rewrite.transpose(name, (1, 0)) if node.attributes.get(flag) else name
        for name, flag in zip(node.inputs[:2], ("transA", "transB"), strict=True)
    )
    result = scaled(rewrite.product(left, right), node.attributes.get("alpha", 1))
    if not any(node.inputs[2:]):
        return result
    return rewrite.elementwise(
        "Add", result, scaled(node.inputs[2], node.attributes.get("beta", 1))
    )


def einsum_terms(node: Node, graph: PatchGraph) -> tuple[list[str], str]:
    """The letters of each input of an Einsum and of its output, with any ellipsis written out."""
    equation = node.attributes["equation"].decode().replace(" ", "")
    given, arrow, result = equation.partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in equation)
    terms = []
    most = 0
    for term, name in zip(given.split(","), node.inputs, strict=True):
        hidden = len(graph.shapes[name]) - len(term.replace("...", ""))
        terms.append(term.replace("...", spare[len(spare) - hidden :]))
        most = max(most, hidden)
    if not arrow:
        result = "..." + "".join(sorted(c for c in given if c.isalpha() and given.count(c) == 1))
    return terms, result.replace("...", spare[len(spare) - most :])


def _einsum(rewrite: _Rewrite, node: Node) -> str:
    """As a stack of matrix products. Each letter is an axis of the stack, rows, columns or sum."""
    terms, result = einsum_terms(node, rewrite.graph)
    if len(terms) != 2 or any(len(set(term)) < len(term) for term in terms):
        raise UnsupportedError(f"{node}: it is no product of two tensors")
    both = [letter for letter in terms[0] if letter in terms[1]]
    stacked = [letter for letter in both if letter in result]
    summed = [letter for letter in both if letter not in result]
    rows = [letter for letter in terms[0] if letter in result and letter not in both]
    columns = [letter for letter in terms[1] if letter in result and letter not in both]

    def as_matrices(name: str, term: str, first: list[str], second: list[str]) -> str:
        alone = [axis for axis, letter in enumerate(term) if letter not in (*both, *result)]
        if alone:
            name = rewrite.sum(name, alone)
        order = [term.index(letter) for letter in (*stacked, *first, *second)]
        sizes = dict(zip(term, rewrite.graph.shapes[name], strict=True))
        height = math.prod(sizes[letter] for letter in first)
        width = math.prod(sizes[letter] for letter in second)
        shape = *(sizes[letter] for letter in stacked), height, width
        return rewrite.reshape(rewrite.transpose(name, order + alone), shape)

    left = as_matrices(node.inputs[0], terms[0], rows, summed)
    right = as_matrices(node.inputs[1], terms[1], summed, columns)
    letters = [*stacked, *rows, *columns]
    sizes = dict(zip(result, rewrite.graph.shapes[node.outputs[0]], strict=True))
    product = rewrite.reshape(rewrite.product(left, right), [sizes[letter] for letter in letters])
    return rewrite.transpose(product, [letters.index(letter) for letter in result])


def _scaler(rewrite: _Rewrite, node: Node) -> str | None:
    if rewrite.graph.dtypes[node.inputs[0]] != np.float32:
        return None
    offset = rewrite.constant(node.attributes.get("offset", 0))
    scale = rewrite.constant(node.attributes.get("scale", 1))
    return rewrite.elementwise("Mul", rewrite.elementwise("Sub", node.inputs[0], offset), scale)


def _linear_classifier(rewrite: _Rewrite, node: Node) -> str | None:
    features, classes = (rewrite.graph.shapes[n][-1] for n in (node.inputs[0], node.outputs[1]))
    weights = np.reshape(node.attributes["coefficients"], (-1, features)).T
    transform = node.attributes.get("post_transform", b"NONE")
    is_float = rewrite.graph.dtypes[node.inputs[0]] == np.float32
    if not is_float or weights.shape[1] != classes or transform not in _TRANSFORMS:
        return None
    scores = rewrite.product(node.inputs[0], rewrite.constant(weights))
    scores = rewrite.elementwise("Add", scores, rewrite.constant(node.attributes["intercepts"]))
    op, attributes = _TRANSFORMS[transform]
    return rewrite.add(op, [scores], rewrite.graph.shapes[scores], **attributes)


def _normalizer(rewrite: _Rewrite, node: Node) -> str | None:
    x = node.inputs[0]
    norm = node.attributes.get("norm")
    is_rows = len(rewrite.graph.shapes[x]) == 2 and rewrite.graph.dtypes[x] == np.float32
    if not is_rows or norm not in (b"L1", b"L2"):
        return None
    if norm == b"L1":
        total = rewrite.sum(rewrite.elementwise("Abs", x), [1])
    else:
        total = rewrite.elementwise("Sqrt", rewrite.sum(rewrite.elementwise("Mul", x, x), [1]))
    smallest = rewrite.constant(np.finfo(np.float32).tiny)
    return rewrite.elementwise("Div", x, rewrite.elementwise("Max", total, smallest))


_TRANSFORMS: dict[bytes, tuple[str, dict[str, int]]] = {
    b"NONE": ("Reshape", {}),
    b"LOGISTIC": ("Sigmoid", {}),
    b"SOFTMAX": ("Softmax", {"axis": 1}),
}
# Each gives the tensor that replaces the node's last output, or None to keep the node.
_RULES: dict[str, Callable[[_Rewrite, Node], str | None]] = {
    "Einsum": _einsum,
    "Gemm": _gemm,
    "LinearClassifier": _linear_classifier,
    "MatMul": _matmul,
    "Normalizer": _normalizer,
    "Scaler": _scaler,
}
