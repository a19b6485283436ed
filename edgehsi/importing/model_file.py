"""Reading a user's ONNX file. Nothing in it is run as code, and nothing is unpickled."""

from collections.abc import Iterator
from pathlib import Path

import onnx
import onnx.inliner
from onnx import external_data_helper

from edgehsi.errors import InputError
from edgehsi.files.text import check_size
from edgehsi.formats.cubes.cube import reporting_damage
from edgehsi.sharing.builder import every_node, subgraphs

MAX_MODEL_BYTES = 2**29  # with its weights. The compiler holds several copies

_TOO_LARGE = "No such model keeps up with a camera: train a smaller one on its map."
_FROM_TORCH = (
    "Load it in your own program, and pass the module to edgehsi.import_model, or save it with "
    "torch.onnx.export."
)
_FROM_SKLEARN = "Load it in your own program, and pass the model to edgehsi.import_model."
_FROM_KERAS = "Save it as ONNX, with Keras's model.export(format='onnx') or with tf2onnx."
_OTHER_FORMATS = {
    (".pt", ".pth", ".ckpt", ".tar", ".safetensors", ".pt2"): ("a checkpoint", _FROM_TORCH),
    (".pkl", ".pickle", ".joblib", ".sav", ".skops"): ("a pickled model", _FROM_SKLEARN),
    (".h5", ".hdf5", ".keras", ".tflite"): ("a Keras model", _FROM_KERAS),
    (".engine", ".plan", ".trt"): ("a TensorRT engine", "Give the ONNX file that it came from."),
    (".hdr", ".img", ".mat", ".npy", ".tif"): ("no model", "Give the model first, then the cube."),
}
_OTHER_STARTS = {
    b"PK\x03\x04": ("a checkpoint", _FROM_TORCH),
    b"\x80": ("a pickled model", _FROM_SKLEARN),
    b"\x89HDF": ("a Keras model", _FROM_KERAS),
    b"version https://git-lfs": ("a Git LFS pointer", "Fetch the file itself with git lfs pull."),
}


def read_model(path: Path) -> onnx.ModelProto:
    """The model with its weights, which may lie in other files of its folder."""
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "no such file"
        raise InputError(f"{path}: {cause}. Give the model as an ONNX file.")
    _refuse_other_formats(path)
    size = path.stat().st_size
    check_size(path, size, MAX_MODEL_BYTES, _TOO_LARGE)
    with reporting_damage(path):
        model = onnx.load_from_string(path.read_bytes())
        if not model.graph.node:
            raise ValueError("it holds no graph")
        for tensor in filter(external_data_helper.uses_external_data, _tensors(model.graph)):
            size += _load_weights(tensor, path, MAX_MODEL_BYTES - size)
        return onnx.inliner.inline_local_functions(model) if model.functions else model


def _refuse_other_formats(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(32)
    found = [what for suffixes, what in _OTHER_FORMATS.items() if path.suffix.lower() in suffixes]
    found += [what for magic, what in _OTHER_STARTS.items() if start.startswith(magic)]
    if found:
        raise InputError(f"{path}: is {found[0][0]}, and only ONNX is read here. {found[0][1]}")


def _tensors(graph: onnx.GraphProto) -> Iterator[onnx.TensorProto]:
    yield from graph.initializer
    for node in every_node(graph):
        yield from (attribute.t for attribute in node.attribute if attribute.HasField("t"))
        yield from (tensor for inner in subgraphs(node) for tensor in inner.initializer)


def _load_weights(tensor: onnx.TensorProto, model: Path, most_bytes: int) -> int:
    """Read a tensor that another file holds into the model, and give its size."""
    where = {entry.key: entry.value for entry in tensor.external_data}
    file = model.parent / where["location"]
    if not file.resolve().is_relative_to(model.parent.resolve()):
        raise InputError(
            f"{model}: its weights lie outside its folder, in {where['location']}, and are not "
            "read. Save it with its weights inside the file, or beside it."
        )
    if not file.is_file():
        raise InputError(f"{model}: its weights are in {file}, which is missing. Copy that too.")
    offset = int(where.get("offset", 0))
    length = int(where.get("length", file.stat().st_size - offset))
    if not 0 <= length <= most_bytes:
        check_size(model, MAX_MODEL_BYTES + 1, MAX_MODEL_BYTES, _TOO_LARGE)
    with file.open("rb") as weights:
        weights.seek(offset)
        tensor.raw_data = weights.read(length)
    if len(tensor.raw_data) < length:
        raise InputError(f"{file}: is cut short, so {model} lacks weights. Copy it again.")
    del tensor.external_data[:]
    tensor.ClearField("data_location")
    return length
