"""The accuracy gate: a layer becomes FP16 or INT8 only if the map stays accurate enough."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import onnx

from edgehsi.calib.profile import TargetProfile
from edgehsi.calib.tiles import CalibrationTile, TileRunner
from edgehsi.formats.artefacts.manifest import GateReport, Manifest
from edgehsi.formats.classes import class_ids
from edgehsi.progress import tracked

log = logging.getLogger(__name__)

Rewrite = Callable[[Sequence[str]], onnx.ModelProto]  # makes a graph with these layers reduced


@dataclass
class AccuracyGate:
    """Tests whether a graph or a kernel of reduced precision is nearly as accurate as FP32.

    Attributes:
        calibration: The tiles on which layers are ranked, so that `held_out` stays unseen.
        truth: The class ids of `held_out`'s good pixels, with 0 for none.
    """

    graph: onnx.ModelProto
    manifest: Manifest
    calibration: Sequence[CalibrationTile]
    held_out: Sequence[CalibrationTile]
    truth: np.ndarray
    profile: TargetProfile

    def __post_init__(self) -> None:
        self._fp32_labels = self._labels(self._probabilities(self.graph))

    def _probabilities(self, graph: onnx.ModelProto) -> np.ndarray:
        return TileRunner(graph, self.manifest).probabilities(self.held_out)

    def _labels(self, probabilities: np.ndarray) -> np.ndarray:
        ids = class_ids(self.manifest.classes)[probabilities.argmax(axis=1)]
        return ids * np.isfinite(probabilities).all(axis=1)

    def judge(self, graph: onnx.ModelProto) -> GateReport:
        return self.judge_probabilities(self._probabilities(graph))

    def judge_probabilities(self, probabilities: np.ndarray) -> GateReport:
        """Compare (good pixels of `held_out`, classes) with FP32's."""
        found, truth = self._labels(probabilities), self.truth
        report = GateReport(len(found), float((found == self._fp32_labels).mean()))
        if not truth.any():
            return report
        right_before, right_after = self._fp32_labels == truth, found == truth
        losses = {
            int(c): float(right_before[truth == c].mean() - right_after[truth == c].mean())
            for c in np.unique(truth[truth > 0])
        }
        worst = max(losses, key=losses.__getitem__)
        return dataclasses.replace(
            report,
            oa_fp32=float(right_before[truth > 0].mean()),
            oa=float(right_after[truth > 0].mean()),
            worst_class=worst,
            worst_class_loss=losses[worst],
        )

    def passes(self, report: GateReport) -> bool:
        if report.oa is None or report.oa_fp32 is None:
            return report.agreement >= self.profile.min_agreement
        return 100 * (report.oa_fp32 - report.oa) <= self.profile.max_oa_loss + 1e-9

    def admit(self, rewrite: Rewrite, layers: Sequence[str], excluded: Sequence[str]) -> GateReport:
        """Reduce as many layers as pass, returning the most sensitive to float first.

        The report is of the last graph tried. If even one layer is too many, it does not pass.
        """
        reduced = list(layers)
        report = self.judge(rewrite(reduced))
        if not self.passes(report):
            reduced = self._least_sensitive_first(rewrite, layers)
            while len(reduced) > 1 and not self.passes(report):
                log.info("The gate failed; returning %s to float.", reduced.pop())
                report = self.judge(rewrite(reduced))
        return dataclasses.replace(
            report,
            reduced_layers=tuple(name for name in layers if name in reduced),
            float_layers=(*(name for name in layers if name not in reduced), *excluded),
        )

    def _least_sensitive_first(self, rewrite: Rewrite, layers: Sequence[str]) -> list[str]:
        """Sort layers by how far the probabilities move when that layer alone is reduced."""
        exact = TileRunner(self.graph, self.manifest).probabilities(self.calibration)
        sensitivity = {}
        for name in tracked(layers, "Ranking layers"):
            found = TileRunner(rewrite([name]), self.manifest).probabilities(self.calibration)
            sensitivity[name] = np.nan_to_num(np.abs(found - exact), nan=1).mean()
        return sorted(layers, key=sensitivity.__getitem__)
