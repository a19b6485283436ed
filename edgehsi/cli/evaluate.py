"""`edgehsi eval`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from edgehsi.cli import options
from edgehsi.cli.options import flag, switch
from edgehsi.cli.output import Report, percent, table
from edgehsi.cli.scores import refusal_text, scores_text, thresholds_table


def command(
    folder: Annotated[Path, Argument(metavar="RUN_OR_BUNDLE", help="The model to score.")],
    cube: options.Cube,
    labels: Annotated[
        Path, Argument(metavar="LABELS", help="Polygons, points, a mask or class ids.")
    ],
    out: Annotated[Path | None, flag("DIR", "Write the map and confusion pictures here.")] = None,
    robustness: Annotated[bool, switch("--robustness", "Also vary angle, light, noise.")] = False,
    max_novelty: Annotated[
        float | None, flag("N", "Count pixels above it as refused. Default: 1, as in flight.")
    ] = None,
    backend: options.Backend = None,
    precision: options.Precision = None,
    model: options.Trusted = None,
    config: Annotated[Path | None, options.config("A flight profile, for its correction.")] = None,
    *,
    correction: options.CorrectionFlags,
    cube_flags: options.CubeFlags,
    label_flags: options.LabelFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Score a run or a bundle on a labelled cube.

    Examples:
      edgehsi eval run flight2.hdr labels2.png --dark dark.hdr --out report
    """
    from edgehsi.export.evaluating import evaluate
    from edgehsi.runtime.profile import read_profile

    groups = correction, cube_flags, label_flags
    profile = read_profile(config)
    profile = options.with_flags(
        profile, *groups, backend=backend, precision=precision, max_novelty=max_novelty
    )
    result = evaluate(
        folder,
        cube,
        labels,
        out=out,
        robustness=robustness,
        model=model,
        config=profile,
        force=force,
    )
    text = scores_text(result.scores, result.protocol)
    if result.refusal:
        text.append(refusal_text(result.refusal))
    if result.held_out_oa is not None:
        text.append(f"OA {percent(result.held_out_oa)} on the run's own test pixels.")
    coverage = (
        (f"{c.threshold:.2f}", percent(c.coverage), percent(c.accuracy))
        for c in result.scores.coverage
    )
    text.append(f"Calibration error {percent(result.scores.ece)}.\n")
    text.append(table(("Confidence from", "Pixels kept", "Their accuracy"), coverage))
    if result.novelty_thresholds:
        text += ["", thresholds_table(result.novelty_thresholds)]
        text.append("On ground that the model was trained on, these come out too low.")
    if result.robustness:
        tests = result.robustness.items()
        rows = (
            (test, level, percent(oa)) for test, levels in tests for level, oa in levels.items()
        )
        text += ["", table(("Test", "Strength", "OA, refusing none"), rows)]
    if result.robustness_pixels:
        text.append(
            f"These tests took a sample: {result.robustness_pixels:,} of the "
            f"{result.scores.pixels:,} labelled pixels. Compare each with rotation 0, which is "
            "that sample unchanged."
        )
    pictures = "For pictures, add --out DIR."
    if out:
        pictures = f"See {out / 'map.png'} and {out / 'confusion.png'}"
    return Report(result, [*text, f"\n{pictures}"])
