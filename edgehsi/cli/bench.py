"""`edgehsi bench`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from rich.table import Table

from edgehsi.cli import options
from edgehsi.cli.options import flag
from edgehsi.cli.output import Report, table
from edgehsi.errors import require_that

if TYPE_CHECKING:
    from edgehsi.bench.survey import BenchReport

_THROUGHPUT = {
    "Lines/s": "{lines_per_second:,.1f}",
    "Pixels/s": "{pixels_per_second:,.0f}",
    "Prepare": "{stage_ms[prepare]:.3f}",
    "Infer": "{stage_ms[infer]:.3f}",
    "Write": "{stage_ms[write]:.3f}",
    "Peak\nMB": "{peak_memory_mb:.0f}",
}
_POWER = {"W": "{watts:.1f}", "J/line": "{joules_per_line:.4f}", "Max C": "{temperature_c:.0f}"}
_LATENCY = {name: f"{{compute_ms.{name}:.2f}}" for name in ("p50", "p95", "p99", "worst")} | {
    "Look\nahead": "{lookahead_ms:.1f}",
    "Block\nwait": "{block_delay_ms:.1f}",
    "Upper\nbound": "{latency_ms.p99:.1f}",
}

_LIVE = {
    "Lines/s": "{live.rate:g}",
    "Dropped": "{live.lines_dropped}",
    "p50": "{live.latency_ms.p50:.1f}",
    "p99": "{live.latency_ms.p99:.1f}",
    "CPU\ncores": "{live.cpu_share:.2f}",
    "Shape\nchanges": "{live.shape_change_share:.0%}",
}


@dataclass(frozen=True)
class MeasurementFlags(options.FlagGroup):
    """The flags of `bench` that say what to measure."""

    heading = "Measurement"

    samples: Annotated[int, flag("N", "The camera's line width, in pixels.")] = 640
    rate: Annotated[float | None, flag("HZ", "Exit 1 if nothing reaches this line rate.")] = None
    block: Annotated[
        list[int] | None, flag("LINES", "A block size to try; repeatable. Default: 1, 4, 16, 32.")
    ] = None
    seconds: Annotated[float, flag("SECONDS", "How long each measurement runs.")] = 1.0


def command(
    bundle: options.BundleFolder,
    *,
    flags: MeasurementFlags,
    plot: Annotated[Path | None, flag("PNG", "Draw latency against throughput.")] = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Measure throughput, latency, memory and power on this machine.

    Example:
      edgehsi bench bundle --samples 640 --rate 300 --plot bench.png
    """
    from edgehsi.bench.plot import write_plot
    from edgehsi.bench.survey import BLOCKS, survey
    from edgehsi.files.safe_writing import refuse_overwrite
    from edgehsi.formats.artefacts.bundle import open_bundle

    if plot:
        # No input of ours is a PNG, so even --force cannot replace one.
        require_that(plot.suffix.lower() == ".png", f"{plot}: the plot is a PNG. Name it FILE.png.")
        refuse_overwrite(plot, force)
    blocks = flags.block or BLOCKS
    report = survey(open_bundle(bundle), flags.samples, blocks, flags.seconds, flags.rate)
    if plot:
        write_plot(report, plot)
    is_too_slow = report.verdict is not None and not report.verdict.keeps_up
    return Report(report, _describe(report), 1 if is_too_slow else 0)


def _describe(report: "BenchReport") -> list[str | Table]:
    hardware = report.hardware
    verdict = report.verdict
    mode = f", power mode {hardware['power_mode']}" if hardware["power_mode"] else ""
    machine = f"{hardware['processor']}, {hardware['cores']} cores{mode}"
    pace = f"{verdict.rate:g} lines/s" if verdict else "the rate achieved"
    power = _POWER if any(result.watts for result in report.results) else {}
    text: list[str | Table] = [
        f"{machine}; {report.samples} samples a line.",
        "Throughput, and the ms that a line takes in each stage.\n",
        _table(report.results, _THROUGHPUT | power),
        f"\nLatency in ms: compute, and the longest waits at {pace}. The bound adds p99.\n",
        _table(report.results, _LATENCY),
        "\nA live stream, where it can keep up: the ms from a line's arrival to its row.\n",
        _table(report.results, _LIVE),
    ]
    if verdict:
        text.append(
            f"\n{'Keeps up' if verdict.keeps_up else 'Does NOT keep up'} with {pace}, "
            f"with {verdict.headroom:+.0%} headroom: --backend {verdict.backend} "
            f"--precision {verdict.precision} --block {verdict.block}"
        )
    return text


def _table(measurements: Sequence[object], columns: dict[str, str]) -> Table:
    def cell(template: str, measurement: object) -> str:
        try:
            return template.format(**vars(measurement))
        except (TypeError, AttributeError):  # this machine does not give that figure
            return "-"

    columns = {"Back end": "{backend} {precision}", "Block": "{block}"} | columns
    rows = ([cell(template, each) for template in columns.values()] for each in measurements)
    return table(tuple(columns), rows)
