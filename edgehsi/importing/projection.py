"""A model's own preprocessing, as it was saved. It is never fitted again."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.files.text import check_size
from edgehsi.formats.cubes.cube import MAX_BANDS, reporting_damage

_MOST_BYTES = 8 * MAX_BANDS * (MAX_BANDS + 1) + 2**12  # as many features as bands, in float64
_HOW_TO_SAVE = "Save it with numpy.savez(FILE, weight=weight, bias=bias)"
_AFFINE_TOLERANCE = 1e-6  # of the features' size
_PROBE_SIZE = 1e4  # as large as counts are, so that a step that clips or bends them shows it


@dataclass(frozen=True)
class Preprocessing:
    """An affine map, `weight @ spectrum + bias`.

    Attributes:
        weight: (features, bands) float64.
        transform: The same on (pixels, bands) float64, by the user's own objects if there are any.
    """

    source: object
    weight: np.ndarray
    bias: np.ndarray
    transform: Callable[[np.ndarray], np.ndarray]


def read_projection(path: Path) -> Preprocessing:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise InputError(f"{path}: is no .npz file, and nothing is unpickled. {_HOW_TO_SAVE}.")
    with reporting_damage(path), np.load(path, allow_pickle=False) as arrays:
        check_size(path, sum(each.file_size for each in arrays.zip.infolist()), _MOST_BYTES)
        if not {"weight", "bias"} <= set(arrays):
            raise InputError(
                f"{path}: holds {listing(arrays) or 'nothing'}, and not both weight and bias. "
                f"{_HOW_TO_SAVE}, so that a pixel's features are weight @ spectrum + bias."
            )
        weight, bias = (np.asarray(arrays[name], float) for name in ("weight", "bias"))
    if weight.ndim != 2 or bias.size != len(weight) or not weight.any():
        turned = " It seems to be transposed." if bias.size in weight.shape[1:] else ""
        raise InputError(
            f"{path}: its weight is {weight.shape} and its bias {bias.shape}. They must be "
            f"(features, bands) and (features,), and not all 0.{turned}"
        )
    if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
        raise InputError(
            f"{path}: has values that are not finite, as scaling a constant band gives. Make that "
            "band's weights 0."
        )
    return Preprocessing(path, weight, bias.ravel(), lambda x: x @ weight.T + bias.ravel())


def from_transformers(steps: Sequence[Any]) -> Preprocessing:
    """The map of fitted scikit-learn transformers, applied in order."""
    names = listing(type(step).__name__ for step in steps)
    if found := affine_map(steps):
        return found
    raise InputError(
        f"{names}: the preprocessing must be fitted, and affine, as scalers and PCA are. Put any "
        "other step inside the model: in its pipeline, or as its first layer."
    )


def affine_map(steps: Sequence[Any]) -> Preprocessing | None:
    """Read the map off the transformers' own results. None unless they are fitted and affine."""

    def transform(spectra: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the column names that it was fitted with
            spectra = spectra.copy()  # since a scaler may work in place
            for step in steps:
                spectra = np.asarray(step.transform(spectra), float)
        return spectra

    try:
        bands = steps[0].n_features_in_
        bias = transform(np.zeros((1, bands)))[0]
        weight = (transform(np.eye(bands) * _PROBE_SIZE) - bias).T / _PROBE_SIZE
        trial = np.random.default_rng(0).normal(0, _PROBE_SIZE, (8, bands))
        found = transform(trial)
    except (AttributeError, IndexError, TypeError, ValueError):
        return None
    if not abs(found - trial @ weight.T - bias).max() <= _AFFINE_TOLERANCE * abs(found).max():
        return None
    return Preprocessing(listing(type(step).__name__ for step in steps), weight, bias, transform)
