"""`build --report`: prove a board. It builds, checks and times everything that a bundle offers."""

import logging
import math
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgehsi.bench.camera import StandInCamera, camera_like, plain_camera
from edgehsi.bench.measurement import measure
from edgehsi.bench.report import ProofReport, ReportFile, Stage, Trial
from edgehsi.bench.survey import check_timing
from edgehsi.calib.engine import build, precisions_to_build
from edgehsi.calib.novelty_error import MOST_NOVELTY_ERROR, novelty_error
from edgehsi.calib.profile import BoardProfile, fitted_to_flight
from edgehsi.errors import EdgeHSIError, InputError, require_that
from edgehsi.extras import explaining_missing_extras
from edgehsi.files.safe_writing import refuse_overwrite
from edgehsi.formats.artefacts import speeds
from edgehsi.formats.artefacts.bundle import Bundle, open_bundle
from edgehsi.runtime import machine
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.backends.choice import BackendChoice, offered_choices, open_backend
from edgehsi.runtime.backends.nvidia import Gpu
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.classifier.rows import Classified, Refusal, joined
from edgehsi.runtime.profile import FlightProfile, read_profile
from edgehsi.runtime.sinks.disk import USUAL_RATE

log = logging.getLogger(__name__)

_COMPARED_LINES = 48  # several steps of any engine, so that its state is tested
_COMPARED_MACS = 2**37  # fewer lines are compared where a CPU would take minutes over more
_SLOWEST_TIMED = 1.0  # lines a second. Timing anything slower takes long, and tells nothing more
_FP32_AGREEMENT = 0.995  # rounding may decide a few ties otherwise
_REDUCED_AGREEMENT = 0.95  # this finds a broken engine; accuracy is for calibrate's gate to judge
_NOTABLE_NOVELTY_ERROR = 2 * MOST_NOVELTY_ERROR  # what just passed the gate may exceed it here
_TRACEBACK_FRAMES = 4  # enough to place a fault of ours in a bug report


@dataclass(frozen=True)
class ProofRequest:
    """What to prove. `rate` overrides the flight's, and `seconds` is the length of each timing."""

    bundle: Path
    profile: BoardProfile
    every_precision: bool
    flight: Path | None
    rate: float | None
    seconds: float
    force: bool

    def __post_init__(self) -> None:
        check_timing(self.seconds, self.rate)


class _Warnings(logging.Handler):
    """Adds each warning to the stage that is running."""

    def __init__(self, file: ReportFile, stage: Stage) -> None:
        super().__init__(logging.WARNING)
        self._file = file
        self._stage = stage

    def emit(self, record: logging.LogRecord) -> None:
        if self._stage.warn(record.getMessage()):
            self._file.write()


class Proof:
    """Runs the stages of a proof. One that fails is reported, and those that can still run do."""

    def __init__(self, request: ProofRequest, path: Path) -> None:
        # No input of ours is Markdown, so even --force cannot replace one.
        require_that(
            path.suffix.lower() == ".md", f"{path}: a report is Markdown. Name it FILE.md."
        )
        require_that(path.parent.is_dir(), f"{path.parent}: no such folder. Make it first.")
        refuse_overwrite(path, request.force)
        self._request = request
        self._report = ProofReport(path)
        self._file = ReportFile(self._report)
        self._file.hide(BUNDLE=request.bundle, FLIGHT=request.flight)
        self._flight = FlightProfile()
        self._profile = request.profile
        self._reference: Classified | None = None

    def run(self) -> ProofReport:
        bundle = camera = gpu = None
        with self._stage("bundle") as stage:
            bundle = self._open_bundle(stage)
        if bundle:
            camera = self._camera(bundle)
        with self._stage("GPU") as stage:
            gpu = Gpu()
            stage.detail = f"{gpu.identity}; TensorRT {gpu.version}; {gpu.cuda_versions()}"
        if bundle and camera:
            if gpu:
                self._build(bundle)
            self._try_each(bundle, camera, gpu)
            with self._stage("choice") as stage:
                self._choose(bundle, gpu, stage)
        self._report.ok = all(stage.status == "ok" for stage in self._report.stages)
        self._file.write()
        return self._report

    @contextmanager
    def _stage(self, name: str) -> Iterator[Stage]:
        """The report is written first, since a library may end the process with no exception."""
        stage = Stage(name)
        self._report.stages.append(stage)
        self._file.write()
        log.info("Checking: %s.", name)
        logger = logging.getLogger("edgehsi")
        warnings = _Warnings(self._file, stage)
        logger.addHandler(warnings)
        try:
            with explaining_missing_extras():
                yield stage
            stage.status = "ok"
        except (EdgeHSIError, OSError) as error:
            stage.status = "failed"
            stage.detail = str(error)
            self._report.bad_input |= isinstance(error, InputError)
        except Exception:
            stage.status = "failed"
            stage.detail = traceback.format_exc(-_TRACEBACK_FRAMES)
        finally:
            logger.removeHandler(warnings)

    def _open_bundle(self, stage: Stage) -> Bundle:
        bundle = open_bundle(self._request.bundle)
        bundle.refuse_detector("build")
        bundle.verify()
        manifest = bundle.manifest
        precisions = ", ".join(dict.fromkeys(graph.precision for graph in manifest.graphs))
        stage.detail = (
            f"{manifest.model}, {manifest.input.bands} bands, {manifest.macs_per_pixel:,} MACs a "
            f"pixel, {manifest.lookahead_lines} lines of look-ahead; {precisions}; "
            f"written by {manifest.written_by}"
        )
        return bundle

    def _camera(self, bundle: Bundle) -> StandInCamera | None:
        """None if the width is not known: an engine for a guessed width would never be used."""
        request = self._request
        source = None
        camera = None
        if request.flight:
            with self._stage("flight profile") as stage:
                self._flight = flight = read_profile(request.flight)
                self._file.hide_flight(flight)
                self._profile, source = fitted_to_flight(
                    self._profile, flight, request.flight, bundle
                )
                layout = source.layout
                stage.detail = f"{layout.samples} samples of {layout.bands} bands, {layout.dtype}"
            if not source:
                return None
            with self._stage("correction") as stage:
                camera = camera_like(source, flight.correction, bundle)
                stage.detail = f"reference files: {len(flight.correction.references())}"
        self._report.samples = self._profile.samples
        self._report.rate = request.rate or self._flight.rate or USUAL_RATE
        if not camera:
            with self._stage("stand-in camera") as stage:
                camera = plain_camera(bundle, self._profile.samples)
                stage.detail = "the model's own bands, with no references"
        return camera

    def _build(self, bundle: Bundle) -> None:
        for precision in precisions_to_build(bundle, self._profile, self._request.every_precision):
            with self._stage(f"build {precision}") as stage:
                began = time.monotonic()
                built = build(
                    bundle, replace(self._profile, precision=precision), self._request.force
                )
                how = "already built" if built.cached else f"in {time.monotonic() - began:.0f} s"
                stage.detail = (
                    f"{how}; up to {built.block} lines a step; "
                    f"self-test error {built.self_test_error:.1e}"
                )

    def _try_each(self, bundle: Bundle, camera: StandInCamera, gpu: Gpu | None) -> None:
        choices = []
        with self._stage("back ends") as stage:
            choices = self._choices(bundle, gpu)
            stage.detail = f"{len(choices)} to compare and time"
        for choice in choices:
            with self._stage(f"{choice.backend} {choice.precision}") as stage:
                self._try(bundle, camera, choice, stage)

    def _choices(self, bundle: Bundle, gpu: Gpu | None) -> list[BackendChoice]:
        """Each with the flight's own block and threads. The CPU in FP32 comes first."""
        offered = offered_choices(bundle, self._profile.samples, gpu)
        block = self._flight.block
        threads = self._flight.threads
        choices = dict.fromkeys(replace(each, block=block, threads=threads) for each in offered)
        return sorted(choices, key=lambda c: (c.backend == "tensorrt", c.precision != "fp32"))

    def _try(
        self, bundle: Bundle, camera: StandInCamera, choice: BackendChoice, stage: Stage
    ) -> None:
        with open_backend(bundle, self._profile.samples, choice)[0] as backend:
            rows, rate = _map_and_rate(camera, backend)
            agreement = self._agreement(rows, backend)
            stage.detail = "there is no map from the CPU to compare with"
            if agreement is not None:
                pixels = rows.labels.size
                stage.detail = f"{agreement:.2%} of {pixels:,} pixels match the CPU's FP32 map"
            assert choice.backend != "auto" and choice.backend != "detector" and choice.precision
            trial = Trial(choice.backend, choice.precision, backend.block, agreement, rate)
            if rate >= _SLOWEST_TIMED:
                flight = replace(self._flight, rate=self._report.rate)
                timed = measure(camera, backend, self._request.seconds, flight)
                trial = replace(trial, lines_per_second=timed.lines_per_second, timed=timed)
        self._report.trials.append(trial)

    def _agreement(self, rows: Classified, backend: Backend) -> float | None:
        if self._reference is None:
            if backend.name == "tensorrt" or backend.precision != "fp32":
                return None
            self._reference = rows
        classified = self._reference.labels > 0
        if not classified.any():
            raise EdgeHSIError("every pixel was bad. Check 'saturation' and the references.")
        agreement = float(np.mean((rows.labels == self._reference.labels)[classified]))
        needed = _FP32_AGREEMENT if backend.precision == "fp32" else _REDUCED_AGREEMENT
        if agreement < needed:
            raise EdgeHSIError(
                f"only {agreement:.2%} of its map matches the CPU's FP32 map, and {needed:.1%} "
                "must. Do not fly this precision on this back end."
            )
        error = novelty_error(rows.novelty[classified], self._reference.novelty[classified])
        if error > _NOTABLE_NOVELTY_ERROR:
            log.warning(
                "%s %s moves novelty by %.0f%% on this camera, so other ground will come out "
                "unknown than in FP32. Prefer another precision.",
                backend.name,
                backend.precision,
                100 * error,
            )
        return agreement

    def _choose(self, bundle: Bundle, gpu: Gpu | None, stage: Stage) -> None:
        """Store the speeds for `auto`, and ask the flight's own code what it takes now."""
        report = self._report
        samples = self._profile.samples
        rate = self._report.rate
        if gpu and report.trials:  # with no GPU, they would keep a later flight from using one
            found = tuple(trial.speed() for trial in report.trials)
            record = speeds.SpeedRecord(
                speeds.FORMAT_VERSION, machine.board(), samples, rate, found
            )
            speeds.save_speeds(bundle, record)
        backend, why = open_backend(bundle, samples, replace(self._flight.choice(), rate=rate))
        backend.close()
        chosen = backend.name, backend.precision
        stage.detail = f"a flight takes {backend.name} in {backend.precision}: {why}"
        trial = next((t for t in report.trials if (t.backend, t.precision) == chosen), None)
        if not trial:
            raise EdgeHSIError(f"{stage.detail}. That has not passed its check above.")
        if not (trial.timed and trial.timed.keeps_up):
            raise EdgeHSIError(
                f"{stage.detail}. That does not keep up with {rate:g} lines/s. Raise the power "
                "mode, lower the rate, or distil the model into linenet."
            )


def _map_and_rate(camera: StandInCamera, backend: Backend) -> tuple[Classified, float]:
    """A short map, in which no ground is refused as unknown, and its lines a second."""
    line_macs = max(1, backend.manifest.macs_per_pixel * backend.samples)
    raw = camera.lines(max(1, min(_COMPARED_LINES, _COMPARED_MACS // line_macs)))
    core = Core(camera.corrector, backend, Refusal(max_novelty=math.inf))
    parts = []
    began = time.monotonic()
    for start in range(0, len(raw), backend.batch):
        lines = raw[start : start + backend.batch]
        parts += core.classify(lines, np.zeros(len(lines)))
    last_rows = core.finish()
    rows = joined([*parts, last_rows()])
    return rows, len(raw) / (time.monotonic() - began)
