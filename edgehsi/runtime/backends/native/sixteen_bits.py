"""linenet's kernel in 16 bits, which must prove itself with each flight's own references."""

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.kernel_weights import LineNetWeights
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.native.library import KernelCaller
from edgehsi.runtime.backends.native.linenet import LineNetBackend
from edgehsi.runtime.backends.stepper import Stepper, joined_outputs

_LEAST_AGREEMENT = 0.99  # with FP32, as the accuracy gate asks by default


class SixteenBitBackend(LineNetBackend):
    """The kernel in int16 or FP16. It goes back to FP32 if a flight's correction needs that.

    The accuracy gate sees only corrected values. In flight the correction is folded into the
    weights before they are rounded, so each flight has arithmetic that the gate never tried.
    """

    def __init__(
        self,
        bundle: Bundle,
        weights: LineNetWeights,
        samples: int,
        block: int,
        probabilities: bool,
        caller: KernelCaller,
        precision: str,
    ) -> None:
        super().__init__(bundle.manifest, weights, samples, block, probabilities, caller, precision)
        self._bundle = bundle
        self._suited: Corrector | None = None

    def suit(self, corrector: Corrector) -> None:
        if corrector is self._suited or self.precision == "fp32":
            return
        self._suited = corrector
        counts, valid = self._stored_lines_as_counts(corrector)
        reduced = self._caller
        precision = self.precision
        found = self._map_of(corrector, counts, valid)
        exact = KernelCaller(library.load(library.fastest()), reduced.threads)
        self._load(exact, "fp32")
        same = (found == self._map_of(corrector, counts, valid))[valid != 0]
        if same.sum() >= _LEAST_AGREEMENT * same.size:
            self._load(reduced, precision)
            exact.close()
            return
        reduced.close()
        AlarmKind.PRECISION_FELL_BACK.report(
            f"{self._bundle.path}: with this flight's references, {precision} changes "
            f"{1 - same.mean():.1%} of the labels of its stored lines, so the flight runs in FP32, "
            "which is slower. Check with edgehsi bench that it keeps up.",
            precision=precision,
        )

    def _stored_lines_as_counts(self, corrector: Corrector) -> tuple[np.ndarray, np.ndarray]:
        """What this camera would read of them, repeated across its line; and the good pixels."""
        stored = self._bundle.stored_lines()
        columns = np.arange(self.samples) % stored.valid.shape[1]
        counts = corrector.counts_for(stored.values.take(columns, axis=2))
        valid = stored.valid.take(columns, axis=1).astype(np.float32)
        valid[:, corrector.references.blind_samples] = 0
        return counts, valid

    def _map_of(self, corrector: Corrector, counts: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """(lines, samples) labels, with -1 for unknown ground."""
        stepper = Stepper(self)
        features = self._front.from_sound_counts(corrector, counts)
        output = joined_outputs(stepper.feed(features, valid) + stepper.finish())
        return np.where(output.novelty > 1, -1, output.labels)
