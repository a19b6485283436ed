"""The accuracy gate: a layer becomes FP16 or INT8 only if the map stays accurate enough."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import onnx

from edgehsi.calib.novelty_error import MOST_NOVELTY_ERROR, novelty_error
from edgehsi.calib.profile import BoardProfile
from edgehsi.calib.tiles import CalibrationTile, TileOutput, TileRunner
from edgehsi.formats.artefacts.manifest import GateReport, Manifest
from edgehsi.formats.classes import class_ids
from edgehsi.progress import tracked

log = logging.getLogger(__name__)

Rewrite = Callable[[Sequence[str]], onnx.ModelProto]  # makes a graph with these layers reduced


class Judgement(NamedTuple):
    """How a reduced precision's labels did, and the 99th percentile of its novelty's error."""

    report: GateReport
    novelty_error: float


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
    profile: BoardProfile

    def __post_init__(self) -> None:
        self.fp32 = TileRunner(self.graph, self.manifest).output(self.held_out)
        self._fp32_labels = self._labels(self.fp32.probabilities)

    def _labels(self, probabilities: np.ndarray) -> np.ndarray:
        ids = class_ids(self.manifest.classes)[probabilities.argmax(axis=1)]
        return ids * np.isfinite(probabilities).all(axis=1)

    def judge(self, graph: onnx.ModelProto) -> Judgement:
        return self.judge_output(TileRunner(graph, self.manifest).output(self.held_out))

    def judge_output(self, output: TileOutput) -> Judgement:
        """Compare the output on `held_out` with FP32's."""
        error = novelty_error(output.novelty, self.fp32.novelty)
        return Judgement(self._report(output.probabilities), error)

    def _report(self, probabilities: np.ndarray) -> GateReport:
        found = self._labels(probabilities)
        truth = self.truth
        report = GateReport(len(found), float((found == self._fp32_labels).mean()))
        if not truth.any():
            return report
        right_before = self._fp32_labels == truth
        right_after = found == truth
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

    def passes(self, judgement: Judgement) -> bool:
        report = judgement.report
        if judgement.novelty_error > MOST_NOVELTY_ERROR:
            return False
        if report.oa is None or report.oa_fp32 is None:
            return report.agreement >= self.profile.min_agreement
        return 100 * (report.oa_fp32 - report.oa) <= self.profile.max_oa_loss + 1e-9

    def admit(self, rewrite: Rewrite, layers: Sequence[str], excluded: Sequence[str]) -> Judgement:
        """Reduce as many layers as pass, returning the most sensitive to float first.

        The judgement is of the last graph tried. If even one layer is too many, it does not pass.
        """
        reduced = list(layers)
        found = self.judge(rewrite(reduced))
        if not self.passes(found):
            of_probabilities, of_novelty = self._sensitivities(rewrite, layers)
            while len(reduced) > 1 and not self.passes(found):
                harm = of_novelty if found.novelty_error > MOST_NOVELTY_ERROR else of_probabilities
                worst = max(reduced, key=harm.__getitem__)
                reduced.remove(worst)
                log.info("The gate failed; returning %s to float.", worst)
                found = self.judge(rewrite(reduced))
        report = dataclasses.replace(
            found.report,
            reduced_layers=tuple(reduced),
            float_layers=(*(name for name in layers if name not in reduced), *excluded),
        )
        return found._replace(report=report)

    def _sensitivities(
        self, rewrite: Rewrite, layers: Sequence[str]
    ) -> tuple[dict[str, float], dict[str, float]]:
        """How far the probabilities move, and novelty, when each layer alone is reduced."""
        exact = TileRunner(self.graph, self.manifest).output(self.calibration)
        of_probabilities = {}
        of_novelty = {}
        for name in tracked(layers, "Ranking layers"):
            found = TileRunner(rewrite([name]), self.manifest).output(self.calibration)
            moved = np.abs(found.probabilities - exact.probabilities)
            of_probabilities[name] = float(np.nan_to_num(moved, nan=1).mean())
            of_novelty[name] = novelty_error(found.novelty, exact.novelty)
        return of_probabilities, of_novelty
