"""The interface that every back end shares."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeVar

import numpy as np

from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.radiometry.corrector import Corrector

LINES = "lines"
VALID = "valid"
PROJECTED = "projected"
SHARED, SUMS = "shared", "sums"  # the tensors where SSFAN's graph is cut for its kernel
# A step of about this many pixels makes its fixed costs small, and still fits the cache.
STEP_PIXELS = 20_480
# One batch is being corrected, one is being classified, and the rest wait between the two.
BATCHES_IN_FLIGHT = 4

B = TypeVar("B", bound="Backend")
TensorSpecs = dict[str, tuple[tuple[int, ...], type]]  # a shape and a type, by name


def default_block(samples: int) -> int:
    return min(64, max(4, STEP_PIXELS // samples))


class StepOutput(NamedTuple):
    """A model's labels and scores for a block of lines.

    Attributes:
        labels: (lines, samples) int32, as positions in the manifest's classes.
        confidence: (lines, samples) float32, the winning class's probability.
        probabilities: (lines, classes, samples) float32. No lines unless they were asked for.
        novelty: (lines, samples) float32, where over 1 is unknown ground. No lines if the graph
            has no such output.
        scores: (lines, scores, samples) float32 from a detector. Otherwise no lines.
    """

    labels: np.ndarray
    confidence: np.ndarray
    probabilities: np.ndarray
    novelty: np.ndarray
    scores: np.ndarray = np.zeros((0, 0, 0), np.float32)


GRAPH_OUTPUTS = StepOutput._fields[:4]


class Backend(ABC):
    """The base of every inference back end: runs a model on blocks of lines, keeping its state.

    Attributes:
        block: The most lines in a step.
        batch: The most lines to correct at a time.
        lines_per_call: The most lines that `step` takes. Only the native kernel exceeds `block`.
        wants_steady_steps: A step of another length than the last is slow. Such a back end can
            `hold` lines, and counts its `shape_changes`.
        bridges_gaps: It takes the lines on each side of a short gap as neighbours.
    """

    name: str
    wants_steady_steps = False
    bridges_gaps = False
    shape_changes = 0
    # How many values are corrected at a time: about a core's cache, where `prepare` finds them.
    piece_values = 400_000

    def __init__(
        self, manifest: Manifest, precision: str, samples: int, block: int, probabilities: bool
    ) -> None:
        self.manifest = manifest
        self.precision = precision
        self.samples = samples
        limit = self.block_limit(manifest, samples)
        self.block = self.lines_per_call = min(block, limit)
        self.wants_probabilities = probabilities
        # Waiting lines are corrected together, even if the model then takes them one at a time.
        self.batch = min(max(self.block, default_block(samples)), limit)

    @staticmethod
    def block_limit(manifest: Manifest, samples: int) -> int:
        """The most lines of this width that this kind of back end takes in one step."""
        return manifest.block_limit(samples)

    def tensors(self, lines: int) -> TensorSpecs:
        """The shape and type of each input and output but the states, for so many lines."""
        return step_tensors(self.manifest, lines, self.samples)

    def step_output(self, buffers: Mapping[str, np.ndarray], lines: int) -> StepOutput:
        """The first `lines` rows of each output buffer. An output that is not wanted is empty."""
        return StepOutput(
            buffers["labels"][:lines],
            buffers["confidence"][:lines],
            buffers["probabilities"][: lines if self.wants_probabilities else 0],
            buffers["novelty"][:lines] if self.manifest.novelty else buffers["confidence"][:0],
        )

    def input_buffers(self, lines: int) -> tuple[np.ndarray, np.ndarray]:
        """Zeros for (lines, bands, samples) values, and for (lines, samples) flags."""
        tensors = self.tensors(lines)
        return np.zeros(*tensors[LINES]), np.zeros(*tensors[VALID])

    def suit(self, corrector: Corrector) -> None:
        """Make ready for a flight's correction, before its first line. `precision` may change."""
        return None

    def from_counts(
        self, corrector: Corrector, raw: np.ndarray, valid: np.ndarray
    ) -> np.ndarray | None:
        """`corrector.apply` and `prepare` in one pass, or None if this back end cannot."""
        return None

    def correcting(self) -> AbstractContextManager[None]:
        """The context in which to run `corrector.apply` for this back end."""
        return nullcontext()

    def correction_buffer(self, lines: int) -> np.ndarray | None:
        """A buffer in which to correct up to `batch` lines, so that `step` takes them with no copy.

        It stays the caller's for the next `BATCHES_IN_FLIGHT` - 1 calls. None means that lines go
        through `prepare`.
        """
        return np.empty(*self.tensors(lines)[LINES])

    def prepare(self, values: np.ndarray) -> np.ndarray:
        """Do the part of the work that needs no state. Another thread may call it ahead of `step`.

        Args:
            values: (lines, bands, samples) contiguous float32, finite.

        Returns:
            What `step` takes, with lines as its first axis. It may be `values` itself.
        """
        return values

    @abstractmethod
    def step(self, values: np.ndarray, valid: np.ndarray) -> StepOutput:
        """Run up to `block` lines. The result's buffers are reused by the next step.

        Args:
            values: What `prepare` gave.
            valid: (lines, samples) contiguous float32: 1 inside the scene, 0 outside or if bad.
        """

    def hold(self, values: np.ndarray, valid: np.ndarray) -> None:
        """Keep lines for the next step, which runs them before its own and may have none."""
        raise NotImplementedError

    def lead_in(self, values: np.ndarray, valid: np.ndarray) -> None:
        """Advance the state over lines whose output is not needed."""
        self.step(values, valid)

    @abstractmethod
    def reset(self) -> None:
        """Return the state to what it is before the first line."""

    def reset_at_gap(self) -> None:
        """Likewise, but the same ground goes on, so what was learnt of it may be kept."""
        self.reset()

    @abstractmethod
    def close(self) -> None:
        """Release everything. Closing twice is harmless."""

    def __enter__(self: B) -> B:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def step_tensors(manifest: Manifest, lines: int, samples: int) -> TensorSpecs:
    """The shape and type of each input and output of a step graph, but for the states."""
    tensors: TensorSpecs = {
        LINES: ((lines, manifest.input.bands, samples), np.float32),
        VALID: ((lines, samples), np.float32),
        "labels": ((lines, samples), np.int32),
        "confidence": ((lines, samples), np.float32),
        "probabilities": ((lines, len(manifest.classes), samples), np.float32),
    }
    if manifest.novelty:
        tensors["novelty"] = ((lines, samples), np.float32)
    return tensors
