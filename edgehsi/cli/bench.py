"""`edgehsi bench`."""

from pathlib import Path
from typing import Annotated, Any

from rich.table import Table
from typer import Option

from edgehsi.cli import options
from edgehsi.cli.output import Report, table

_THROUGHPUT = {
    "Lines/s": "{lines_per_second:,.1f}",
    "Pixels/s": "{pixels_per_second:,.0f}",
    "Prepare": "{stage_ms[prepare]:.3f}",
    "Infer": "{stage_ms[infer]:.3f}",
    "Write": "{stage_ms[write]:.3f}",
    "Peak\nMB": "{peak_memory_mb:.0f}",
}
_POWER = {"W": "{watts:.1f}", "J/line": "{joules_per_line:.4f}", "Max C": "{temperature_c:.0f}"}
_LATENCY = {name: f"{{compute_ms[{name}]:.2f}}" for name in ("p50", "p95", "p99", "worst")} | {
    "Look\nahead": "{lookahead_ms:.1f}",
    "Block\nwait": "{block_delay_ms:.1f}",
    "Upper\nbound": "{latency_ms[p99]:.1f}",
}


def command(
    bundle: options.BundleFolder,
    samples: Annotated[int, Option(help="The camera's line width.")] = 640,
    rate: Annotated[
        float | None, Option(metavar="HZ", help="Fail unless it keeps up with this.")
    ] = None,
    block: Annotated[
        list[int] | None, Option(help="May be repeated. Default: 1, 4, 16 and 32.")
    ] = None,
    seconds: Annotated[float, Option(help="How long each measurement runs.")] = 1.0,
    plot: Annotated[
        Path | None, Option(metavar="PNG", help="Draw latency against throughput.")
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Measure throughput, latency, memory and power on this machine."""
    from edgehsi.bench.plot import write_plot
    from edgehsi.bench.survey import BLOCKS, survey
    from edgehsi.files.safe_writing import refuse_overwrite
    from edgehsi.formats.artefacts.bundle import open_bundle

    if plot:
        refuse_overwrite(plot, force)
    found = survey(open_bundle(bundle), samples, block or BLOCKS, seconds, rate)
    if plot:
        write_plot(found, plot)
    result = found.summary()
    hardware, verdict, results = result["hardware"], result["verdict"], result["results"]
    mode = f", power mode {hardware['power_mode']}" if hardware["power_mode"] else ""
    pace = f"{rate:g} lines/s" if rate else "the rate achieved"
    text: list[str | Table] = [
        f"{hardware['processor']}, {hardware['cores']} cores{mode}; {samples} samples a line.",
        "Throughput, and the ms that a line takes in each stage.\n",
        _table(results, _THROUGHPUT | (_POWER if any(r["watts"] for r in results) else {})),
        f"\nLatency in ms: compute, and the longest waits at {pace}. The bound adds p99.\n",
        _table(results, _LATENCY),
    ]
    if verdict:
        text.append(
            f"\n{'Keeps up' if verdict['keeps_up'] else 'Does NOT keep up'} with {pace}, "
            f"with {verdict['headroom']:+.0%} headroom: --backend {verdict['backend']} "
            f"--precision {verdict['precision']} --block {verdict['block']}"
        )
    return Report(result, text, int(bool(verdict and not verdict["keeps_up"])))


def _table(results: list[dict[str, Any]], columns: dict[str, str]) -> Table:
    def cell(template: str, result: dict[str, Any]) -> str:
        try:
            return template.format(**result)
        except TypeError:  # this machine does not give that figure
            return "-"

    rows = (
        (f"{r['backend']} {r['precision']}", r["block"], *(cell(t, r) for t in columns.values()))
        for r in results
    )
    return table(("Back end", "Block", *columns), rows)
