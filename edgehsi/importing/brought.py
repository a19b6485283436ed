"""The kinds of model that a user can bring: an ONNX file, a torch module, a scikit-learn model."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from torch import nn

from edgehsi.errors import EdgeHSIError, InputError, shortened
from edgehsi.extras import require
from edgehsi.importing.layouts import InputLayout, LayoutSearch, segmentation_refusal
from edgehsi.importing.model_file import read_model
from edgehsi.importing.onnx_model import DeclaredShape, OnnxModel, Outputs
from edgehsi.importing.projection import Preprocessing, affine_map
from edgehsi.models.custom import patch_classifier_onnx
from edgehsi.models.tracing import OPSET
from edgehsi.sharing.batch_size import fixed_batch
from edgehsi.sharing.graph import UnsupportedError

Search = Callable[[object, DeclaredShape | None], LayoutSearch]

_ML_OPSET = 3  # the newest that the oldest ONNX Runtime that we support reads


@dataclass(frozen=True)
class BroughtModel:
    """A model in ONNX, with the user's own thing that it must agree with.

    Attributes:
        batch: The only number of pixels that its graph takes, or None if it takes any.
        run: The user's own file or object, on one batch in its layout.
    """

    onnx: OnnxModel
    layout: InputLayout
    batch: int | None
    run: Callable[[np.ndarray], Outputs]


def bring(model: Any, search: Search) -> BroughtModel:
    if isinstance(model, str | PathLike):
        return _from_graph(OnnxModel(Path(model), read_model(Path(model))), search)
    if isinstance(model, nn.Module):
        return _from_torch(model, search)
    if hasattr(model, "predict") and hasattr(model, "get_params"):
        return _from_sklearn(model, search)
    raise InputError(
        f"the model is a {type(model).__name__}. Give the path of an ONNX file, a torch module "
        "with its weights loaded, or a fitted scikit-learn estimator."
    )


def split_pipeline(model: Any) -> tuple[Preprocessing | None, Any]:
    """A pipeline's first steps that are affine, which run best as a projection, and the rest."""
    steps = [step for _, step in getattr(model, "steps", ())]
    for count in range(len(steps) - 1, 0, -1):
        if preprocessing := affine_map(steps[:count]):
            return preprocessing, model[count:] if count < len(steps) - 1 else steps[-1]
    return None, model


def _noise(size: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).random((size, *shape), np.float32)


def _from_graph(
    model: OnnxModel, search: Search, layout: InputLayout | None = None
) -> BroughtModel:
    def run_with_batch(shape: tuple[int, ...]) -> tuple[int | None, Outputs]:
        try:
            return fixed_batch(model.proto, lambda size: model.run(_noise(size, shape)))
        except UnsupportedError as error:
            raise error.__cause__ or ValueError("it gives no row for each pixel") from None

    outputs = [value.type.tensor_type.shape.dim[1:] for value in model.proto.graph.output]
    if all(sum(axis.dim_value > 1 for axis in axes) > 1 for axes in outputs):
        raise segmentation_refusal(model.source)
    layout = layout or search(model.source, model.shape).find(lambda s: run_with_batch(s)[1])
    return BroughtModel(model, layout, run_with_batch(layout.shape)[0], model.run)


def _from_torch(given: nn.Module, search: Search) -> BroughtModel:
    name = type(given).__name__
    module = copy.deepcopy(given).cpu().eval()
    dtype = next((each.dtype for each in module.parameters()), torch.float32)

    @torch.no_grad()
    def run(inputs: np.ndarray) -> Outputs:
        found = module(torch.tensor(inputs, dtype=dtype))
        parts = found.values() if isinstance(found, dict) else found
        tensors = [found] if isinstance(found, torch.Tensor) else list(parts)
        arrays = ((t.double() if t.is_floating_point() else t).numpy() for t in tensors)
        return {f"output_{number}": array for number, array in enumerate(arrays)}

    def attempt(shape: tuple[int, ...]) -> Outputs:
        # Two sizes, since torch takes an input with an axis too few for one that has no batch.
        for size in (2, 3):
            outputs = run(_noise(size, shape))
            if not any(output.shape[:1] == (size,) for output in outputs.values()):
                raise ValueError("it gives no row for each pixel")
        return outputs

    layout = search(name, None).find(attempt)
    example = _noise(2, layout.shape)
    try:
        in_float32 = copy.deepcopy(module).float()
        graph = patch_classifier_onnx(
            in_float32, torch.tensor(example), "input", list(run(example))
        )
    except EdgeHSIError as error:
        raise InputError(
            f"{name}: {error} Or save it with torch.onnx.export(dynamo=True), which knows more "
            "operations, and import that file."
        ) from None
    model = OnnxModel(name, onnx.load_from_string(graph))
    batch = _from_graph(model, search, layout).batch
    return BroughtModel(model, layout, batch, lambda inputs: _outputs_of(model, inputs, run))


def _outputs_of(
    model: OnnxModel, inputs: np.ndarray, live: Callable[[np.ndarray], Outputs]
) -> Outputs:
    """A live object's outputs, and the graph's for any that only the graph gives."""
    found = live(inputs)
    if all(value.name in found for value in model.proto.graph.output):
        return found
    return model.run(inputs) | found


def _with_wide_labels(estimator: Any) -> Any:
    """A copy whose integer labels are int64. skl2onnx writes invalid graphs for a map's uint8."""
    widened = copy.deepcopy(estimator)
    last = widened.steps[-1][1] if hasattr(widened, "steps") else widened
    labels = vars(last).get("classes_")
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "iu":
        last.classes_ = labels.astype(np.int64)
    return widened


def _from_sklearn(estimator: Any, search: Search) -> BroughtModel:
    name = type(estimator).__name__
    skl2onnx = require("skl2onnx")
    if not hasattr(estimator, "n_features_in_"):
        raise InputError(f"{name}: has not been fitted. Give the model after its fit().")
    example = np.zeros((1, estimator.n_features_in_), np.float32)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            opsets = {"": OPSET, "ai.onnx.ml": _ML_OPSET}
            graph = skl2onnx.to_onnx(_with_wide_labels(estimator), example, target_opset=opsets)
            model = OnnxModel(name, graph)
    except EdgeHSIError:
        raise
    except Exception as error:  # its converters raise anything
        cause = shortened(str(error).strip().partition("\n")[0])
        raise InputError(
            f"{name}: skl2onnx cannot convert it ({cause}). Save it as ONNX with its own library's "
            "converter, or save its map of a flight, and give that to edgehsi train as labels."
        ) from None

    def run(spectra: np.ndarray) -> Outputs:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the column names that it was fitted with
            found = [estimator.predict(spectra)]
            if hasattr(estimator, "predict_proba"):
                found.append(estimator.predict_proba(spectra))
        return dict(zip(model.outputs, found, strict=False))

    brought = _from_graph(model, search)
    return BroughtModel(model, brought.layout, brought.batch, lambda x: _outputs_of(model, x, run))
