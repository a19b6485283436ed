"""`edgehsi eval`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgehsi.cli import options
from edgehsi.cli.output import Report, percent, scores_text, table


def command(
    subject: Annotated[Path, Argument(metavar="RUN_OR_BUNDLE")],
    cube: options.Cube,
    labels: Annotated[
        Path, Argument(metavar="LABELS", help="Polygons, points, a mask or class ids.")
    ],
    out: Annotated[Path | None, Option(help="A folder for the map and confusion pictures.")] = None,
    robustness: Annotated[
        bool, Option("--robustness", help="Also test rotation, light and noise.")
    ] = False,
    backend: options.Backend = None,
    precision: options.Precision = None,
    model: options.Trusted = None,
    config: Annotated[
        Path | None, Option(metavar="YAML", help="A flight profile, for its correction.")
    ] = None,
    *,
    correction: options.CorrectionFlags,
    cube_flags: options.CubeFlags,
    label_flags: options.LabelFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Score a run or a bundle on a labelled cube."""
    from edgehsi.evaluation.scoring import EvaluationData, score_bundle
    from edgehsi.formats.artefacts.bundle import MANIFEST
    from edgehsi.runtime.profile import read_profile

    profile = options.with_flags(
        read_profile(config),
        correction,
        cube_flags,
        label_flags,
        backend=backend,
        precision=precision,
    )
    evaluation_data = EvaluationData(cube, labels, profile, robustness, out, force)
    if (subject / MANIFEST).exists():
        result = score_bundle(subject, evaluation_data)
    else:
        from edgehsi.training.assessment import score_run

        result = score_run(subject, evaluation_data, model)
    coverage = (
        (f"{c['threshold']:.2f}", percent(c["coverage"]), percent(c["accuracy"]))
        for c in result["coverage"]
    )
    text = [
        *scores_text(result, result["protocol"]),
        *(
            [f"OA {percent(result['held_out_oa'])} on the run's own test pixels."]
            if "held_out_oa" in result
            else []
        ),
        f"Calibration error {percent(result['ece'])}.\n",
        table(("Confidence from", "Pixels kept", "Their accuracy"), coverage),
    ]
    if robustness:
        tests = result["robustness"].items()
        rows = (
            (test, level, percent(oa)) for test, levels in tests for level, oa in levels.items()
        )
        text += ["", table(("Test", "Strength", "OA"), rows)]
    pictures = (
        f"See {out / 'map.png'} and {out / 'confusion.png'}"
        if out
        else "For pictures, add --out DIR."
    )
    return Report(result, [*text, f"\n{pictures}"])
