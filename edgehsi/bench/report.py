"""The report of a board's proof: Markdown for a bug report, with nothing personal in it."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from edgehsi.bench.measurement import Measurement
from edgehsi.files.safe_writing import write_atomically
from edgehsi.files.text import one_line
from edgehsi.formats.artefacts.manifest import Precision
from edgehsi.formats.artefacts.speeds import MeasuredBackend, Speed
from edgehsi.runtime import machine
from edgehsi.runtime.backends import nvidia
from edgehsi.runtime.profile import FlightProfile

_WARNINGS_A_STAGE = 10  # TensorRT can warn once for each layer
_ADDRESS = re.compile(r"\b([a-z]+)://\S*[^\s:]", re.IGNORECASE)
# A path in a folder that people name. Other slashes, as in a layer's name, stay.
_OWN_FOLDER = re.compile(r"(?<![\w/])/(?:home|Users|root|media|run/media|mnt|srv|tmp)/[^\s'\"]*")
_SPEED_COLUMNS = (
    *("Back end", "Block", "Matches CPU", "Most lines/s", "Step p99, ms", "Peak MB"),
    *("Dropped", "Latency p50 / p99, ms", "CPU, cores", "Shape changes", "Watts", "Max C"),
)


@dataclass
class Stage:
    """One stage of a proof. It is still "running" in a report only if the process ended in it."""

    name: str
    status: Literal["running", "ok", "failed"] = "running"
    detail: str = ""
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> bool:
        """Keep a warning, unless it is a repeat or one too many. Says whether it was kept."""
        kept = message not in self.warnings and len(self.warnings) < _WARNINGS_A_STAGE
        if kept:
            self.warnings.append(message)
        return kept


@dataclass(frozen=True)
class Trial:
    """A back end and precision whose map passed. `timed` is None if it was too slow to time."""

    backend: MeasuredBackend
    precision: Precision
    block: int
    agreement: float | None
    lines_per_second: float
    timed: Measurement | None = None

    def speed(self) -> Speed:
        live = self.timed.live if self.timed and self.timed.keeps_up else None
        cpu_share = live.cpu_share if live else None
        return Speed(self.backend, self.precision, self.lines_per_second, cpu_share)


@dataclass
class ProofReport:
    """What a proof has found so far. `ok` is None until it ends."""

    report: Path
    ok: bool | None = None
    bad_input: bool = False
    samples: int = 0
    rate: float = 0.0
    hardware: dict[str, str | int | None] = field(default_factory=machine.hardware)
    versions: dict[str, str] = field(default_factory=machine.versions)
    groups: dict[str, bool] = field(default_factory=machine.device_groups)
    stages: list[Stage] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)


class ReportFile:
    """Writes a proof's report whole, each time that it is asked, hiding paths and addresses."""

    def __init__(self, report: ProofReport) -> None:
        self._report = report
        self._names: dict[str, str] = {}
        self.hide(PACKAGES=Path(__file__).parents[2], HOME=Path("~").expanduser())
        nvidia.recent_messages.clear()

    def hide(self, **paths: Path | None) -> None:
        """Wherever one of these paths appears, write its keyword in its place."""
        for role, path in paths.items():
            if path is None:
                continue
            for spelling in map(str, (path, path.absolute(), path.resolve())):
                if spelling not in (".", "/", role.lower()):
                    self._names.setdefault(spelling, role)

    def hide_flight(self, flight: FlightProfile) -> None:
        is_file = flight.source and flight.source != "-" and "://" not in flight.source
        files = [("SOURCE", Path(str(flight.source)) if is_file else None)]
        files += [("SOURCE", path) for path in flight.continued_in]
        files += [("REFERENCE", path) for path in flight.correction.references()]
        for role, path in [*files, ("HEADER", flight.header), ("FLIGHT_BUNDLE", flight.bundle)]:
            self.hide(**{role: path})
            if path and path.suffix:  # its data file, whose suffix is not known
                self._names.setdefault(f"{path.with_suffix('')}.", f"{role}.")

    def _without_personal_details(self, text: str) -> str:
        for name in sorted(self._names, key=len, reverse=True):
            end = "" if name.endswith(".") else r"(?![\w-])"
            text = re.sub(rf"(?<![\w/.-]){re.escape(name)}{end}", self._names[name], text)
        return _OWN_FOLDER.sub("PATH", _ADDRESS.sub(r"\1://ADDRESS", text))

    def write(self) -> None:
        report = self._report
        hidden = self._without_personal_details
        stages = [
            (stage.name, stage.status, hidden(" — Warning: ".join([stage.detail, *stage.warnings])))
            for stage in report.stages
        ]
        log = hidden("\n".join(nvidia.recent_messages.copy())).replace("```", "'''")
        parts = [
            "# edgehsi: proof of a board",
            verdict(report),
            "## Machine",
            _table(("Of", "Is"), _machine(report)),
            "## Stages",
            _table(("Stage", "Result", "Detail"), stages),
            "## Speed",
            _speeds(report) if report.trials else "Nothing was timed.",
            "## TensorRT's log",
            f"```\n{log}\n```" if log else "It said nothing.",
        ]
        write_atomically(report.report, ("\n\n".join(parts) + "\n").encode(errors="replace"))


def verdict(report: ProofReport) -> str:
    if report.ok is None:
        return f"UNFINISHED: it was stopped, or crashed, in the stage '{report.stages[-1].name}'."
    failed = ", ".join(stage.name for stage in report.stages if stage.status != "ok")
    return f"FAILED: {failed}." if failed else "PASSED: every stage."


def _machine(report: ProofReport) -> list[tuple[str, object]]:
    groups = (f"{'in' if member else 'NOT in'} {name}" for name, member in report.groups.items())
    return [
        *((name.replace("_", " "), value) for name, value in report.hardware.items()),
        ("this user is", ", ".join(groups)),
        *report.versions.items(),
    ]


def _speeds(report: ProofReport) -> str:
    return (
        f"Lines of {report.samples} samples. From Dropped on, the figures are of a stream paced at "
        f"{report.rate:g} lines/s, which is run only where it can keep up. Latency is from a "
        "line's arrival to its row, look-ahead included.\n\n"
    ) + _table(_SPEED_COLUMNS, map(_speed_row, report.trials))


def _speed_row(trial: Trial) -> list[object]:
    def shown(value: float | None, form: str) -> str | None:
        return None if value is None else format(value, form)

    name = f"{trial.backend} {trial.precision}"
    row: list[object] = [name, trial.block, shown(trial.agreement, ".2%")]
    row.append(f"{trial.lines_per_second:,.1f}")
    if timed := trial.timed:
        row += [f"{timed.compute_ms.p99:.1f}", shown(timed.peak_memory_mb, ".0f")]
    if timed and (live := timed.live):
        latency = live.latency_ms and f"{live.latency_ms.p50:.0f} / {live.latency_ms.p99:.0f}"
        row += [live.lines_dropped, latency, f"{live.cpu_share:.2f}"]
        row += [shown(live.shape_change_share, ".0%"), shown(live.watts, ".1f")]
        row.append(shown(live.temperature_c, ".0f"))
    return row + [None] * (len(_SPEED_COLUMNS) - len(row))


def _table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Iterable[object]) -> str:
        texts = ("-" if cell is None else one_line(str(cell)) for cell in cells)
        return f"| {' | '.join(map(_escaped, texts))} |"

    return "\n".join([line(columns), "|---" * len(columns) + "|", *map(line, rows)])


def _escaped(text: str) -> str:
    """With a backslash before whatever Markdown would act on."""
    return re.sub(r"[|<`*\[]", r"\\\g<0>", text)
