"""The range of each activation, by ONNX Runtime's calibration methods."""

import contextlib
import io
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import onnx
from onnxruntime.quantization.calibrate import HistogramCollector

from edgehsi.calib.profile import TargetProfile
from edgehsi.calib.tiles import Excerpt, TileRunner
from edgehsi.formats.artefacts.manifest import Manifest

Range = tuple[float, float]

_VALUES_KEPT = 8192  # of each tensor in each step; the extremes are always kept
_BINS = {"percentile": 2048, "entropy": 1024}
_LEVELS = 255


def measure_ranges(
    graph: onnx.ModelProto,
    manifest: Manifest,
    groups: Mapping[str, Sequence[str]],
    excerpts: Sequence[Excerpt],
    profile: TargetProfile,
) -> dict[str, Range]:
    """(low, high), which always spans 0, for each group of tensors that share a range."""
    taps = list(dict.fromkeys(tensor for tensors in groups.values() for tensor in tensors))
    runner, rng = TileRunner(graph, manifest, taps), np.random.default_rng(0)
    seen: dict[str, list[np.ndarray]] = defaultdict(list)
    extremes: dict[str, list[float]] = defaultdict(list)
    for excerpt in excerpts:
        for _, *tensors in runner.steps(excerpt):
            found = dict(zip(taps, tensors, strict=True))
            for group, names in groups.items():
                for values in (found[name].ravel() for name in names):
                    seen[group].append(
                        values[rng.integers(values.size, size=_VALUES_KEPT // len(names))]
                    )
                    extremes[group] += [values.min(), values.max()]
    ranges = {}
    for group, peaks in extremes.items():
        limit = _threshold(np.concatenate(seen[group]), profile)
        ranges[group] = (max(min(*peaks, 0), -limit), min(max(*peaks, 0), limit))
    return ranges


def _threshold(values: np.ndarray, profile: TargetProfile) -> float:
    """The magnitude beyond which values are clipped."""
    values = values[values != 0]  # a ReLU's zeros are exact at any scale, and would swamp the rest
    if profile.method == "minmax" or not values.size:
        return np.inf
    collector = HistogramCollector(
        profile.method, True, _BINS[profile.method], _LEVELS, profile.percentile, "same"
    )
    with contextlib.redirect_stdout(io.StringIO()):  # it narrates
        collector.collect({"": [values]})
        low, high = collector.compute_collection_result()[""][:2]
    return max(-float(low), float(high))
