"""The compiler's entry: the forms that a patch classifier can take as a step graph."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import onnx
from onnx import TensorProto, helper

from edgehsi.formats.artefacts.manifest import Sharing, StateSpec
from edgehsi.runtime.backends.base import LINES, STEP_PIXELS, VALID
from edgehsi.runtime.backends.onnx_runtime import open_session
from edgehsi.sharing.analysis import Analysis, Cut
from edgehsi.sharing.builder import GraphBuilder
from edgehsi.sharing.features import Features
from edgehsi.sharing.graph import LABELS, UnsupportedError
from edgehsi.sharing.heads import Head, head_as_written, head_of, write_head
from edgehsi.sharing.lines import TrunkWriter
from edgehsi.sharing.tracing import trace
from edgehsi.sharing.trunk import Trunk

_STEP_VALUES = 2**24  # in a step's trunk: 64 MiB, with which larger steps gained nothing
_CHUNK_VALUES = 2**20  # in a chunk's largest tensor, so that it stays in the cache
_MOST_CHUNKS = 16  # each repeats the head's nodes
_FEWEST_STEP_PIXELS = 2048  # so that a step has a few lines, unless its head is heavy


@dataclass(frozen=True)
class Classifier:
    """A model with the tensors that `graph.py` names.

    Attributes:
        batch: The only number of pixels that it takes, or None if it takes any.
        examples: (2, features, patch, patch) float32: real patches that differ.
    """

    model: onnx.ModelProto
    batch: int | None
    classes: int
    examples: np.ndarray

    @property
    def has_labels(self) -> bool:
        return any(value.name == LABELS for value in self.model.graph.output)


@dataclass(frozen=True)
class Form:
    """A step graph with no novelty, and what a manifest must say of it."""

    graph: onnx.ModelProto
    states: tuple[StateSpec, ...]
    macs_per_pixel: int
    step_pixels: int
    sharing: Sharing


def compiled_forms(classifier: Classifier, features: Features) -> list[Form]:
    """The forms that are worth timing, from the one that shares the most to one that shares none.

    Raises:
        UnsupportedError: If the graph cannot be taken apart. `form_as_written` then serves.
    """
    batch = classifier.batch or _smallest_batch(classifier)
    graph = trace(classifier.model, classifier.examples, batch)
    analysis = Analysis(graph)
    cuts = analysis.cuts()
    heads = [(cut, head_of(graph, cut)) for cut in (cuts if features.patch > 1 else cuts[-1:])]
    patch_macs = heads[-1][1].macs
    forms = []
    refusal = None
    for position, (cut, head) in enumerate(heads):
        ended_at, reason = _ending(analysis, cut, is_furthest=position == 0)
        sharing = Sharing(features.patch, patch_macs, ended_at, reason)
        try:
            forms.append(_form(classifier, features, analysis.trunk, head, sharing))
        except UnsupportedError as error:
            refusal = error
    if refusal and not forms:
        raise refusal
    return forms


def form_as_written(classifier: Classifier, features: Features, reason: str) -> Form:
    """The form that runs the user's own nodes on each whole patch."""
    head = head_as_written(classifier.model, features.count, features.patch, classifier.batch)
    sharing = Sharing(features.patch, None, "the input", reason)
    return _form(classifier, features, Trunk(features.count), head, sharing)


def _smallest_batch(classifier: Classifier) -> int:
    """One, unless the model needs two, as it does if it squeezes every axis of length 1."""
    session = open_session(classifier.model.SerializeToString(), 1)
    name = session.get_inputs()[0].name
    try:
        alone = session.run(None, {name: classifier.examples[:1]})[0]
    except Exception:  # ONNX Runtime's errors share no narrower base
        return 2
    first = session.run(None, {name: classifier.examples})[0][:1]
    return 1 if alone.shape == first.shape and np.allclose(alone, first, atol=1e-3) else 2


def _ending(analysis: Analysis, cut: Cut, is_furthest: bool) -> tuple[str | None, str | None]:
    """The node at which sharing ends, and why. None for both if nothing of weight is left."""
    graph = analysis.graph
    for node in cut.head:
        if reason := analysis.obstacles.get(node.outputs[0]):
            is_costly = any(graph.macs(each) or each.domain for each in cut.head)
            if is_costly or any(len(window.cells) > 1 for window in cut.windows.values()):
                return str(node), reason
        elif graph.macs(node) and not is_furthest:
            return str(node), "from there on it measured faster pixel by pixel"
    return None, None


def _form(
    classifier: Classifier, features: Features, trunk: Trunk, head: Head, sharing: Sharing
) -> Form:
    builder = GraphBuilder()
    writer = TrunkWriter(trunk, features.reach, [window.read for window in head.windows.values()])
    reads = writer.write(builder, features.write(builder))
    step_pixels, chunks = _step_size(features.count + writer.values, head)
    probabilities, *labels = write_head(builder, head, reads, chunks)
    _write_outputs(builder, probabilities, labels[0] if labels else None)
    model = _as_model(builder, classifier, features.bands, writer.states)
    states = _at_rest(model, features, writer.states)
    macs = features.macs + writer.macs + (head.macs or 0)
    return Form(model, states, macs, step_pixels, sharing)


def _step_size(trunk_values: int, head: Head) -> tuple[int, int]:
    """The most pixels in a step, and into how many chunks its head cuts them."""
    if head.values is None:
        return _FEWEST_STEP_PIXELS, _MOST_CHUNKS if head.weights else 1
    # Each chunk reads all the weights, and ONNX Runtime keeps a copy of them for each.
    chunk_pixels = max(1, max(_CHUNK_VALUES, head.weights) // head.values)
    pixels = int(np.clip(_STEP_VALUES // trunk_values, _FEWEST_STEP_PIXELS, STEP_PIXELS))
    if pixels > chunk_pixels:
        pixels = min(max(chunk_pixels, _FEWEST_STEP_PIXELS), _MOST_CHUNKS * chunk_pixels)
    return pixels, math.ceil(pixels / chunk_pixels)


def _write_outputs(builder: GraphBuilder, probabilities: str, labels: str | None) -> None:
    add = builder.add
    plane = add("Shape", VALID)
    if labels:
        chosen = add("Unsqueeze", labels, [1])
        confidence = add("GatherElements", probabilities, chosen, axis=1)
    else:
        labels = add("ArgMax", probabilities, axis=1)
        confidence = add("ReduceMax", probabilities, axes=[1])
    add("Cast", add("Reshape", labels, plane), to=TensorProto.INT32, output="labels")
    add("Reshape", confidence, plane, output="confidence")
    by_pixel = add("Reshape", probabilities, add("Concat", plane, [-1], axis=0))
    add("Transpose", by_pixel, perm=[0, 2, 1], output="probabilities")


def _as_model(
    builder: GraphBuilder, classifier: Classifier, bands: int, states: list[StateSpec]
) -> onnx.ModelProto:
    def floats(name: str, *shape: int | str) -> onnx.ValueInfoProto:
        return helper.make_tensor_value_info(name, TensorProto.FLOAT, shape)

    inputs = [floats(LINES, "block", bands, "samples"), floats(VALID, "block", "samples")]
    outputs = [
        helper.make_tensor_value_info("labels", TensorProto.INT32, ["block", "samples"]),
        floats("confidence", "block", "samples"),
        floats("probabilities", "block", classifier.classes, "samples"),
    ]
    for state in states:
        inputs.append(floats(state.name, *state.shape(0)[:3], state.width_name))
        outputs.append(floats(state.output, *state.shape(0)[:3], state.width_name))
    graph = helper.make_graph(builder.nodes, "step", inputs, outputs, builder.initializers)
    source = classifier.model
    model = helper.make_model(
        graph, opset_imports=source.opset_import, ir_version=source.ir_version
    )
    helper.set_model_props(model, {"margins": str([state.margin for state in states])})
    return model


def _at_rest(
    model: onnx.ModelProto, features: Features, states: list[StateSpec]
) -> tuple[StateSpec, ...]:
    """The states with the values that they reach over ground outside the scene."""
    if not states:
        return ()
    lines = 2 * features.reach + 1
    feeds = {LINES: np.zeros((lines, features.bands, 1), "f4"), VALID: np.zeros((lines, 1), "f4")}
    feeds |= {state.name: state.initial(1) for state in states}
    outputs = [state.output for state in states]
    trunk = onnx.utils.Extractor(model).extract_model(list(feeds), outputs)
    found = open_session(trunk.SerializeToString(), 1).run(outputs, feeds)
    return tuple(
        dataclasses.replace(state, rest=tuple(np.nan_to_num(value[0, :, -1, 0]).tolist()))
        for state, value in zip(states, found, strict=True)
    )
