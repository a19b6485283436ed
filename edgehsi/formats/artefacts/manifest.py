"""`manifest.json`: all that the runtime knows about a model, besides the step graph itself."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.errors import require_that
from edgehsi.formats.artefacts.detector_spec import MAX_LOOKAHEAD, DetectorSpec
from edgehsi.formats.classes import MAX_CLASSES, ClassInfo
from edgehsi.formats.cubes.cube import MAX_BANDS

FORMAT_VERSION = 5

Precision = Literal["fp32", "fp16", "int16", "int8"]
BackendName = Literal["onnxruntime", "tensorrt"]
Pad = Literal["constant", "reflect", "symmetric", "edge"]  # as in numpy.pad


@dataclass(frozen=True)
class InputSpec:
    """The bands and the kind of values that a model was trained on, and so expects.

    Attributes:
        ignored_bands: Bands, from 0, that the model gives no weight.
        values: "reflectance" after a white reference or a scale factor, else "stored". A detector
            with no targets takes "any".
        level_range: The 1st and 99th percentile of the mean magnitude of a training spectrum.
        dark_subtracted: Training was given a dark reference or level.
        gains_applied: Files' gains and offsets are applied, as they were not in format 1.
        typical: The mean training spectrum.
    """

    bands: int
    wavelengths_nm: tuple[float, ...] | None = None
    ignored_bands: tuple[int, ...] = ()
    values: Literal["stored", "reflectance", "any"] = "stored"
    level_range: tuple[float, float] | None = None
    dark_subtracted: bool = False
    gains_applied: bool = False
    typical: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        require_that(0 < self.bands <= MAX_BANDS, f"'bands' must be from 1 to {MAX_BANDS}.")
        per_band = self.wavelengths_nm, self.typical
        require_that(
            all(each is None or len(each) == self.bands for each in per_band),
            "there must be one wavelength, and one typical value, for each band.",
        )
        require_that(
            set(self.ignored_bands) < set(range(self.bands)),
            f"bad bands must be among 0 to {self.bands - 1}, and leave at least one.",
        )


@dataclass(frozen=True)
class StateSpec:
    """The past rows that a layer keeps between steps: (1, channels, rows, samples + margin).

    Attributes:
        rest: Each channel's value over ground outside the scene, which a bias makes non-zero.
    """

    name: str
    rows: int
    margin: int
    rest: tuple[float, ...]

    def __post_init__(self) -> None:
        require_that(
            0 < self.rows <= 2 * MAX_LOOKAHEAD
            and 0 <= self.margin <= 2 * MAX_LOOKAHEAD
            and len(self.rest) > 0,
            f"the state '{self.name}' has an impossible shape.",
        )

    @property
    def output(self) -> str:
        """The graph output that holds this state for the next step."""
        return f"next_{self.name}"

    @property
    def width_name(self) -> str:
        """What the graph calls this state's last axis."""
        return f"samples_and_{self.margin}"

    def shape(self, samples: int) -> tuple[int, int, int, int]:
        return 1, len(self.rest), self.rows, samples + self.margin

    def initial(self, samples: int) -> np.ndarray:
        """The state before the first line."""
        rest = np.array(self.rest, np.float32)[:, None, None]
        return np.broadcast_to(rest, self.shape(samples)).copy()


@dataclass(frozen=True)
class StoredFile:
    """The name and checksum of a file in a bundle."""

    name: str
    sha256: str

    def __post_init__(self) -> None:
        require_that(
            re.fullmatch(r"\w[\w.-]{0,127}", self.name) is not None,
            f"{self.name!r} is not the name of a file inside the bundle.",
        )


@dataclass(frozen=True)
class GateReport:
    """How a reduced-precision graph did against FP32, on lines that calibration did not use.

    Shares are from 0 to 1; the figures that need labels are None without them.
    """

    pixels: int
    agreement: float
    oa_fp32: float | None = None
    oa: float | None = None
    worst_class: int | None = None
    worst_class_loss: float | None = None
    reduced_layers: tuple[str, ...] = ()
    float_layers: tuple[str, ...] = ()


@dataclass(frozen=True)
class GraphEntry:
    """A manifest's entry for one ONNX step graph, and the back ends that it is meant for.

    Attributes:
        self_test_tolerance: The mean error in probability allowed on the stored lines.
        halves: The same graph cut after its projection. A light model's steps are too short to
            share between CPU cores, but its halves can run on two at once.
        lead_in: The part of the graph that makes the states. It spares a costly head the steps
            whose rows lie before the scene.
    """

    file: StoredFile
    precision: Precision
    backends: tuple[BackendName, ...]
    self_test_tolerance: float
    gate: GateReport | None = None
    halves: tuple[StoredFile, StoredFile] | None = None
    lead_in: StoredFile | None = None

    @property
    def files(self) -> tuple[StoredFile, ...]:
        return self.file, *(self.halves or ()), *filter(None, [self.lead_in])


@dataclass(frozen=True)
class KernelEntry:
    """A manifest's entry for a 16-bit form of the native kernel that has passed the gate.

    Attributes:
        self_test_tolerance: The mean error in probability allowed on the stored lines.
        novelty_error: The 99th percentile of novelty's relative error, on the gate's lines.
    """

    precision: Precision
    self_test_tolerance: float
    gate: GateReport
    novelty_error: float


@dataclass(frozen=True)
class Verification:
    """What was found when real lines were streamed and compared with the model itself.

    Attributes:
        expected_agreement: For an imported model, the share of pixels that agreed with the map of
            the user's own code. None if there was none, so that its preprocessing is unchecked.
    """

    pixels: int
    max_probability_error: float
    tolerance: float
    tensorrt_problems: tuple[str, ...] = ()
    expected_agreement: float | None = None


@dataclass(frozen=True)
class Sharing:
    """How much of a user's own patch classifier is computed once for each line.

    Attributes:
        patch_macs: What one patch costs with nothing shared. None if that cannot be counted, as
            for a forest; `macs_per_pixel` then leaves it out.
        ended_at: The first node that runs for each pixel, or None if all is shared.
        reason: Why it is there.
    """

    patch: int
    patch_macs: int | None
    ended_at: str | None
    reason: str | None


@dataclass(frozen=True)
class Manifest:
    """A bundle's `manifest.json`: its model, input, classes and files.

    Attributes:
        max_step_pixels: The most pixels to give one step, for a head that is heavy on memory.
        stored_lines: A few real lines with their expected output, for self-tests.
        kernel: The weights again, for a model that a native kernel can run.
        kernel_graphs: The parts of the FP32 graph before and after a kernel that is not all of it.
        reduced_kernels: The precisions besides FP32 in which the kernel may run, from format 3.
        novelty: The graph also says how unlike the training data each pixel is. Format 1 did not.
        detector: What a detector has in place of graphs, states and verification, from format 3.
        sharing: For a graph that was compiled from a user's own model, from format 4.
        pad: What lies beyond the scene's border. The graph pads across a line, and `Stepper` along
            the track.
        own_labels: The model names a class itself, which may not be its likeliest, as an SVM does.
    """

    format_version: int
    written_by: str
    model: str
    parameters: int
    macs_per_pixel: int
    input: InputSpec
    classes: tuple[ClassInfo, ...]
    lookahead_lines: int
    states: tuple[StateSpec, ...]
    max_step_pixels: int
    graphs: tuple[GraphEntry, ...]
    stored_lines: StoredFile
    verification: Verification | None
    novelty: bool = False
    kernel: StoredFile | None = None
    kernel_graphs: tuple[StoredFile, ...] = ()
    reduced_kernels: tuple[KernelEntry, ...] = ()
    detector: DetectorSpec | None = None
    sharing: Sharing | None = None
    pad: Pad = "constant"
    own_labels: bool = False

    def __post_init__(self) -> None:
        ids = {c.id for c in self.classes}
        require_that(0 < len(ids) == len(self.classes) <= MAX_CLASSES, "the classes are invalid.")
        require_that(self.lookahead_lines <= MAX_LOOKAHEAD, "'lookahead_lines' is too large.")
        if self.detector:
            self.detector.check_fits(self.input.bands, len(self.classes), self.lookahead_lines)
            return
        if self.sharing:  # its trunk may branch, so its states need not add up
            agrees = self.lookahead_lines == self.sharing.patch // 2
        else:  # novelty may come from a second trunk, of the same reach
            rows = sum(state.rows for state in self.states)
            agrees = rows in (
                2 * self.lookahead_lines,
                2 * self.lookahead_lines * (1 + self.novelty),
            )
        require_that(agrees, "'lookahead_lines' disagrees with the states.")
        require_that(any(g.precision == "fp32" for g in self.graphs), "it lists no FP32 graph.")

    @property
    def has_linenet_kernel(self) -> bool:
        """Whether its native kernel is linenet's, which alone has 16-bit forms."""
        return self.kernel is not None and self.model == "linenet"

    @property
    def score_names(self) -> tuple[str, ...]:
        """A detector scores each of its classes but the background. A trained model has none."""
        return tuple(each.name for each in self.classes[1:]) if self.detector else ()

    def block_limit(self, samples: int) -> int:
        """The most lines of this width to give one step."""
        return max(1, self.max_step_pixels // samples)
