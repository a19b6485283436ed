"""Taking a model's outputs for what they are: logits, probabilities, or a label."""

import logging
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from scipy import special

from edgehsi.errors import InputError, listing, suggest
from edgehsi.importing.layouts import is_for_one_pixel
from edgehsi.importing.onnx_model import OnnxModel, Outputs
from edgehsi.sharing.builder import GraphBuilder, attributes_of
from edgehsi.sharing.graph import LABELS, ML_DOMAIN, PROBABILITIES

log = logging.getLogger(__name__)

# "shares" are scores that are made to sum to 1: PLS-DA's, percentages, or a sigmoid's.
OutputKind = Literal["logits", "probabilities", "shares", "labels"]
LabelValues = tuple[int, ...] | tuple[str, ...]

_SUM_TOLERANCE = 5e-3  # by which probabilities may miss 1, as float16's do
_LEAST_AGREEMENT = 0.8  # scores that less often favour the model's label are not its classes'
_TINY = float(np.finfo(np.float32).tiny)
_PASSING = ("Cast", "Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze")


class Answer(NamedTuple):
    """(pixels,) positions among the classes, and (pixels, classes) probabilities."""

    labels: np.ndarray
    probabilities: np.ndarray


@dataclass(frozen=True)
class OutputReading:
    """How to get an `Answer` from a model's outputs, in NumPy and as nodes.

    Attributes:
        scores: The output with a number for each class, or with one for the second of two.
        values: What the `label` output holds for each class, if that is known.
        lists_labels: The model itself lists `values`, so they are the user's names for classes.
        own_labels: The label may not be the likeliest class, so the graph must carry it.
    """

    kind: OutputKind
    classes: int
    scores: str | None = None
    is_binary: bool = False
    label: str | None = None
    values: LabelValues | None = None
    lists_labels: bool = False
    own_labels: bool = False

    def answer(self, outputs: Outputs) -> Answer:
        if not self.scores:
            labels = self._positions(outputs)
            return Answer(labels, np.eye(self.classes)[labels])
        scores = outputs[self.scores].reshape(len(outputs[self.scores]), -1).astype(float)
        if self.is_binary:
            second = special.expit(scores) if self.kind == "logits" else scores
            probabilities = np.hstack([1 - second, second])
        elif self.kind == "logits":
            probabilities = special.softmax(scores, axis=1)
        elif self.kind == "shares":
            probabilities = scores.clip(0) / scores.clip(0).sum(axis=1, keepdims=True).clip(_TINY)
        else:
            probabilities = scores
        labels = self._positions(outputs) if self.label else probabilities.argmax(axis=1)
        return Answer(labels, probabilities)

    def _positions(self, outputs: Outputs) -> np.ndarray:
        """-1 for a label that is none of the classes'."""
        assert self.label and self.values
        positions = {value: position for position, value in enumerate(self.values)}
        return np.array(
            [positions.get(value, -1) for value in outputs[self.label].ravel().tolist()]
        )

    def write(self, builder: GraphBuilder, prefix: str) -> None:
        """Add the nodes that give a classifier's outputs. The model's own have that prefix."""
        add = builder.add
        if self.own_labels:
            matches = self._write_matches(builder, f"{prefix}{self.label}")
            add("ArgMax", matches, axis=1, keepdims=0, output=LABELS)
        if not self.scores:
            add("Identity", matches, output=PROBABILITIES)
            return
        x = add("Reshape", prefix + self.scores, [-1, 1 if self.is_binary else self.classes])
        x = add("Cast", x, to=TensorProto.FLOAT)
        if self.is_binary:
            second = add("Sigmoid", x) if self.kind == "logits" else x
            add("Concat", add("Sub", 1.0, second), second, axis=1, output=PROBABILITIES)
        elif self.kind == "logits":
            add("Softmax", x, axis=1, output=PROBABILITIES)
        elif self.kind == "shares":
            x = add("Relu", x)
            add("Div", x, add("Max", add("ReduceSum", x, [1]), _TINY), output=PROBABILITIES)
        else:
            add("Identity", x, output=PROBABILITIES)

    def _write_matches(self, builder: GraphBuilder, label: str) -> str:
        """(pixels, classes): 1 for the label's class, and 0 for the others."""
        assert self.values
        numbers = list(self.values)
        if isinstance(numbers[0], str):
            numbers = list(range(self.classes))
            table = {"keys_strings": self.values, "values_int64s": numbers}
            (label,) = builder.add_node("LabelEncoder", [label], [None], table, ML_DOMAIN)
        column = builder.add("Cast", builder.add("Reshape", label, [-1, 1]), to=TensorProto.INT64)
        matches = builder.add("Equal", column, np.array(numbers, np.int64))
        return builder.add("Cast", matches, to=TensorProto.FLOAT)


class OutputReader:
    """Tells what a model's outputs are, from its last nodes and what it gives for real pixels.

    Args:
        class_ids: Those of the user's list of classes, if there is one.
    """

    def __init__(self, model: OnnxModel, chosen: str | None, class_ids: tuple[int, ...]) -> None:
        self._model = model
        self._chosen = chosen
        self._class_ids = class_ids
        if chosen and chosen not in model.outputs:
            remedy = suggest(chosen, model.outputs)
            raise InputError(f"{model.source}: has no output '{chosen}'. {remedy}")
        # A model that gives only the ArgMax of its scores still has them, for the confidence.
        origin = self._origin(model.outputs[0])[0]
        if len(model.outputs) == 1 and origin and origin.op_type == "ArgMax":
            model.expose(origin.input[0])

    def read(self, outputs: Outputs) -> OutputReading:
        usable = {name: value for name, value in outputs.items() if is_for_one_pixel(value)}
        labels = [name for name, value in usable.items() if self._is_label(name, value)]
        floats = {
            name: value.reshape(len(value), -1).astype(float)
            for name, value in usable.items()
            if value.dtype.kind == "f" and name not in labels
        }
        if not labels:
            return self._of_scores(self._scores_among(floats, len(self._class_ids)), floats)
        return self._of_label(labels[0], outputs, floats)

    def _is_label(self, name: str, value: np.ndarray) -> bool:
        origin = self._origin(name)[0]
        is_choice = value.dtype.kind != "f" or (origin and origin.op_type == "ArgMax")
        return value.size == len(value) and bool(is_choice)

    def _of_label(self, label: str, outputs: Outputs, floats: Outputs) -> OutputReading:
        origin, steps = self._origin(label)
        values = _stated_labels(origin, steps) if origin else None
        width = len(values or self._class_ids)
        fitting = {name: x for name, x in floats.items() if x.shape[1] == (width or x.shape[1]) > 1}
        scores = self._scores_among(fitting, width) if fitting else None
        count = fitting[scores].shape[1] if scores else width
        alone = OutputReading(
            "labels",
            count,
            label=label,
            values=values or self._counted_labels(origin, steps, outputs[label], count),
            lists_labels=bool(values),
            own_labels=True,
        )
        if scores:
            kind = _kind(fitting[scores], self._ends_in_sigmoid(scores))
            reading = replace(alone, kind=kind, scores=scores)
            answer = reading.answer(outputs)
            agrees = answer.labels == answer.probabilities.argmax(axis=1)
            if agrees.all() and origin and origin.op_type in ("ArgMax", "LinearClassifier"):
                return replace(reading, own_labels=False)
            if kind == "probabilities" or agrees.mean() >= _LEAST_AGREEMENT:
                return reading
        log.warning(
            "%s: gives a label and no score for each class, so its confidence is always 1.",
            self._model.source,
        )
        return alone

    def _counted_labels(
        self, origin: onnx.NodeProto | None, steps: list[np.ndarray], seen: np.ndarray, count: int
    ) -> LabelValues:
        """The values of a label that the graph does not list: positions, or the user's ids."""
        if count and origin and origin.op_type == "ArgMax":
            return tuple((np.arange(count) + sum(steps)).ravel().astype(int).tolist())
        found = set(seen.ravel().tolist())
        readings = {each for each in (tuple(range(count)), self._class_ids) if found <= set(each)}
        if len(readings) != 1:
            raise InputError(
                f"{self._model.source}: gives labels such as {listing(sorted(found)[:8])}, and "
                "does not say which classes they stand for. List them with --classes, or export "
                "it with its scores as its only output."
            )
        return readings.pop()

    def _scores_among(self, floats: Outputs, classes: int) -> str:
        if self._chosen in floats:
            return str(self._chosen)
        fitting = [name for name, x in floats.items() if x.shape[1] == classes] or list(floats)
        if len({(floats[n].shape, floats[n].argmax(axis=1).tobytes()) for n in fitting}) != 1:
            raise InputError(
                f"{self._model.source}: it is not clear which of its outputs has the classes' "
                f"scores. Give one of {listing(self._model.outputs)} as --output."
            )
        return max(fitting, key=lambda name: _kind(floats[name], False) == "probabilities")

    def _of_scores(self, name: str, floats: Outputs) -> OutputReading:
        scores = floats[name]
        is_sigmoid = self._ends_in_sigmoid(name)
        origin = self._origin(name)[0]
        # skl2onnx gives every regressor's output this name.
        is_regressor = name == "variable" or bool(origin and origin.op_type.endswith("Regressor"))
        if scores.shape[1] == 1 and not is_regressor and (is_sigmoid or len(self._class_ids) == 2):
            return OutputReading("probabilities" if is_sigmoid else "logits", 2, name, True)
        kind = _kind(scores, is_sigmoid)
        if scores.shape[1] == 1 or (is_regressor and kind == "logits"):
            two_classes = (
                " If it gives the logit of the second of two classes, list both in --classes."
            )
            raise InputError(
                f"{self._model.source}: is a regression, and edgehsi only classifies. Record the "
                f"flight, and run it on that after landing.{'' if is_regressor else two_classes}"
            )
        return OutputReading(kind, scores.shape[1], name)

    def _ends_in_sigmoid(self, name: str) -> bool:
        origin = self._origin(name)[0]
        return origin is not None and origin.op_type == "Sigmoid"

    def _origin(self, name: str) -> tuple[onnx.NodeProto | None, list[np.ndarray]]:
        """The node that computes an output, and any tables or offsets that it then goes through."""
        steps: list[np.ndarray] = []
        while node := self._model.producer(name):
            constants = [self._constant(each) for each in node.input]
            if node.op_type in _PASSING:
                name = node.input[0]
            elif node.op_type in ("ArrayFeatureExtractor", "Gather") and constants[0] is not None:
                steps.insert(0, constants[0])
                name = node.input[1]
            elif node.op_type == "Add" and constants[1] is not None and constants[1].size == 1:
                steps.insert(0, constants[1].reshape(()))
                name = node.input[0]
            else:
                break
        return node, steps

    def _constant(self, name: str) -> np.ndarray | None:
        tensors = [tensor for tensor in self._model.proto.graph.initializer if tensor.name == name]
        if (node := self._model.producer(name)) and node.op_type == "Constant":
            tensors = [helper.get_attribute_value(node.attribute[0])]
        if not tensors:
            return None
        is_tensor = isinstance(tensors[0], TensorProto)
        return numpy_helper.to_array(tensors[0]) if is_tensor else np.array(tensors[0])


def _kind(scores: np.ndarray, is_sigmoid: bool) -> OutputKind:
    """Log-probabilities are logits too: their softmax is the probabilities."""
    sums = scores.sum(axis=1)
    if np.allclose(sums, 1, atol=_SUM_TOLERANCE):
        return "probabilities" if scores.min() >= 0 else "shares"
    are_parts = scores.min() >= 0 and np.allclose(sums, sums[0], _SUM_TOLERANCE) and sums[0] > 0
    return "shares" if is_sigmoid or are_parts else "logits"


def _stated_labels(origin: onnx.NodeProto, steps: list[np.ndarray]) -> LabelValues | None:
    """The labels that a scikit-learn classifier lists, or that an ArgMax is looked up in."""
    stated = [v for name, v in attributes_of(origin).items() if name.startswith("classlabels")]
    if origin.op_type == "ArgMax" and (tables := [step for step in steps if step.ndim]):
        stated = [list(range(len(tables[0])))]
    if not stated:
        return None
    values = np.array([each.decode() if isinstance(each, bytes) else each for each in stated[0]])
    for step in steps:
        values = step[values] if step.ndim else values + step
    return tuple((values.astype(int) if values.dtype.kind in "fb" else values).tolist())
