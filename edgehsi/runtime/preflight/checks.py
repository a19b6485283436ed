"""`doctor`'s findings, and its checks of a machine and of a bundle."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from edgehsi.alarms.board import Reader, Severity, current_board
from edgehsi.errors import EdgeHSIError
from edgehsi.extras import explaining_missing_extras
from edgehsi.formats.artefacts import engines
from edgehsi.formats.artefacts.bundle import REMEDY, Bundle, open_bundle
from edgehsi.formats.artefacts.detector_spec import DetectorSpec
from edgehsi.formats.artefacts.manifest import GraphEntry, KernelEntry
from edgehsi.runtime import machine
from edgehsi.runtime.backends.base import Backend
from edgehsi.runtime.backends.choice import (
    BackendChoice,
    BackendOption,
    native_precisions,
    open_backend,
)
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.nvidia import Gpu
from edgehsi.runtime.backends.onnx_runtime import import_abort_reason
from edgehsi.runtime.backends.self_test import describe_error, stored_lines_error
from edgehsi.runtime.backends.tensor_rt import TensorRtBackend
from edgehsi.runtime.sinks.disk import USUAL_RATE, DiskUse, free_bytes, nearest_existing


@dataclass(frozen=True)
class Check:
    """One finding of `doctor`. All but "ok" carry a remedy in `detail`."""

    name: str
    status: Literal["ok", "warning", "failed"]
    detail: str


class Checks:
    """Collects findings. Inside `of`, an error fails that check, and a new alarm marks it."""

    def __init__(self, found: list[Check]) -> None:
        self.found = found
        self._warnings: list[str] = []
        self._news = Reader(current_board())

    @contextmanager
    def of(self, name: str) -> Iterator[list[str]]:
        """Run one check. Gives a list, for what there is to say if all is well."""
        details: list[str] = []
        self._warnings.clear()
        try:
            with explaining_missing_extras():
                yield details
        except EdgeHSIError as error:
            self.found.append(Check(name, "failed", str(error)))
        except OSError as error:
            self.found.append(Check(name, "failed", f"{error}. Check the path and the disk."))
        else:
            new = (alarm for alarm in self._news.take_all() if alarm.severity > Severity.NOTICE)
            warnings = dict.fromkeys([*(alarm.long for alarm in new), *self._warnings])
            detail = " ".join([*details, *warnings])
            self.found.append(Check(name, "warning" if warnings else "ok", detail))
        self._news.take_all()  # those of a check that failed do not mark the next

    def passed(self, *names: str) -> bool:
        """Whether each of those has been run, and has not failed."""
        return set(names) <= {check.name for check in self.found if check.status != "failed"}

    def replace(self, better: Check) -> None:
        self.found = [better if check.name == better.name else check for check in self.found]

    def warn(self, message: str) -> None:
        self._warnings.append(message)


_USUAL_MAP_LINE_BYTES = 9 * 640  # the map, its confidence and its novelty, at a usual width
_AMPLE_MINUTES = 60  # a day's flights
_FEWEST_MINUTES = 5  # less than any flight


def examine(bundle_path: Path | None, disk: Path) -> list[Check]:
    """Check this machine, the disk that maps will go to, and a bundle if one is given."""
    hardware = machine.hardware()
    jetson = hardware["jetpack"] is not None
    versions = ", ".join(f"{name} {version}" for name, version in machine.versions().items())
    checks = [
        Check("versions", "ok", versions),
        Check("machine", "ok", f"{hardware['processor']}, {hardware['jetpack'] or 'not a Jetson'}"),
    ]
    if jetson:
        checks.append(_power(str(hardware["power_mode"] or "unknown")))
    gpu = None
    try:
        gpu = Gpu()
        checks.append(Check("gpu", "ok", f"{gpu.identity}; TensorRT {gpu.version}"))
    except EdgeHSIError as error:
        checks.append(Check("gpu", "failed" if jetson else "warning", f"CPU only. {error}"))
    maps = DiskUse(disk, _USUAL_MAP_LINE_BYTES)
    native = _native()
    onnx_runtime = _onnx_runtime(gpu)
    checks += [native, onnx_runtime, check_room(maps, USUAL_RATE)]
    if bundle_path:
        checks += _bundle(open_bundle(bundle_path), gpu, onnx_runtime.status == "ok")
    return checks


def _native() -> Check:
    try:
        builds = [library.fastest(), *library.builds("int16")[-1:], *library.builds("fp16")]
        return Check("native kernel", "ok", f"built as {' and '.join(builds)}")
    except EdgeHSIError as error:
        return Check("native kernel", "warning", f"ONNX Runtime runs in its place, since {error}")


def _onnx_runtime(gpu: Gpu | None) -> Check:
    """It is tried in a process of its own, since a bad one can abort."""
    fault = import_abort_reason()
    if not fault and sys.modules.get("onnxruntime") is None:
        done = subprocess.run(
            [sys.executable, "-c", "import onnxruntime"], capture_output=True, text=True
        )
        if done.returncode:
            cause = done.stderr.strip().rpartition("\n")[2] or f"status {done.returncode}"
            fault = (
                f"it does not load ({cause}). Run pip install . again, which chooses one that does."
            )
    if fault:
        return Check("onnxruntime", "warning" if gpu else "failed", f"{fault}")
    return Check("onnxruntime", "ok", "it loads")


def _power(mode: str) -> Check:
    if mode.startswith("MAXN"):
        return Check("power mode", "ok", mode)
    remedy = "If edgehsi bench --rate shows too little headroom, raise it with sudo nvpmodel -m."
    return Check("power mode", "warning", f"{mode}, which limits the clocks. {remedy}")


def check_room(maps: DiskUse, rate: float) -> Check:
    path = maps.folder
    minutes = maps.minutes_left(rate)
    free = f"{free_bytes(path) / 1e9:.1f} GB free at {nearest_existing(path)}"
    detail = f"{free}, about {minutes:.0f} minutes of maps"
    if minutes >= _AMPLE_MINUTES:
        return Check("disk", "ok", detail)
    return Check(
        "disk", "warning" if minutes > _FEWEST_MINUTES else "failed", f"{detail}. Free some space."
    )


def _bundle(bundle: Bundle, gpu: Gpu | None, has_onnx_runtime: bool) -> Iterator[Check]:
    try:
        bundle.verify()
    except EdgeHSIError as error:
        yield Check("checksums", "failed", str(error))
        return
    yield Check("checksums", "ok", "every file matches the manifest")
    if bundle.manifest.detector:
        yield _detector(bundle, bundle.manifest.detector)
        return
    if _native().status == "ok":
        for precision in native_precisions(bundle):
            yield _self_test(bundle, "native", bundle.kernel_entry(precision))
    for graph in bundle.manifest.graphs:
        if has_onnx_runtime and "onnxruntime" in graph.backends:
            yield _self_test(bundle, "onnxruntime", graph)
    if gpu:
        yield from _engines(bundle, gpu)


def _detector(bundle: Bundle, detector: DetectorSpec) -> Check:
    if detector.judges_specks:
        return _self_test(bundle, "detector", detector)
    why = "its stored scores are an earlier method's. Make it again with edgehsi detector."
    return Check(f"self-test, detector {detector.precision}", "warning", why)


def _engines(bundle: Bundle, gpu: Gpu) -> Iterator[Check]:
    records = engines.fresh_engines(bundle, gpu.identity, gpu.version)
    for record in records:
        graph = bundle.graph(record.key.precision, "tensorrt")
        yield _self_test(bundle, "tensorrt", graph, gpu, record)
    if records:
        return
    remedy = f"Run: edgehsi build {bundle.path} --samples N"
    keys = (record.key for record in engines.stored_engines(bundle))
    stale = [engines.staleness(bundle, key, gpu.identity, gpu.version) for key in keys]
    if stale:
        yield Check("engines", "failed", f"the nearest was built {engines.fewest(stale)}. {remedy}")
    else:
        yield Check("engines", "warning", f"none is built. {remedy}")


def _self_test(
    bundle: Bundle,
    kind: BackendOption,
    graph: GraphEntry | KernelEntry | DetectorSpec,
    gpu: Gpu | None = None,
    record: engines.EngineRecord | None = None,
) -> Check:
    name = f"self-test, {kind} {graph.precision}"
    try:
        stored = bundle.stored_lines()
        width = stored.valid.shape[1]
        backend: Backend
        if gpu and record:
            name += f", {record.key.samples} samples"
            width = max(width, record.key.samples)
            plan = record.read(bundle)
            backend = TensorRtBackend(
                bundle.manifest, plan, gpu, width, record.key.block, precision=graph.precision
            )
        else:
            choice = BackendChoice(kind, graph.precision)
            backend, _ = open_backend(bundle, width, choice, probabilities=True)
        with backend:
            error, output = stored_lines_error(backend, stored)
    except EdgeHSIError as failure:
        return Check(name, "failed", str(failure))
    detail = describe_error(error, output, graph.self_test_tolerance)
    if error <= graph.self_test_tolerance:
        return Check(name, "ok", detail)
    remedy = "Build it again with edgehsi build --force." if record else REMEDY
    return Check(name, "failed", f"{detail}. Do not fly this precision. {remedy}")
