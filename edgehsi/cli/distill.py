"""`edgehsi distill`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgehsi.cli import options
from edgehsi.cli.output import Report, percent


def command(
    teacher: Annotated[Path, Argument(metavar="TEACHER_RUN", help="The run to learn from.")],
    cubes: Annotated[list[Path], Argument(metavar="CUBE...", help="Flights; they need no labels.")],
    out: Annotated[Path, Option(metavar="RUN", help="The folder to write.")],
    labels: Annotated[
        list[Path] | None, Option(help="True labels; repeat for each cube in turn.")
    ] = None,
    test_labels: Annotated[
        Path | None, Option(help="Labels of the first cube, to score on.")
    ] = None,
    hide_test: Annotated[
        bool, Option("--hide-test", help="Keep the test pixels' spectra from the student.")
    ] = False,
    model: options.Trusted = None,
    epochs: options.Epochs = None,
    seed: options.Seed = None,
    config: options.Recipe = None,
    *,
    correction: options.CorrectionFlags,
    cube_flags: options.CubeFlags,
    label_flags: options.LabelFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Teach a linenet to make a slower model's map."""
    from edgehsi.files.records import read_settings
    from edgehsi.training.distillation import distill
    from edgehsi.training.recipe import Recipe
    from edgehsi.training.run import open_run

    recipe = options.with_flags(
        read_settings(Recipe, config), correction, cube_flags, label_flags, epochs=epochs, seed=seed
    )
    result = distill(
        open_run(teacher),
        cubes,
        labels or [],
        recipe,
        out,
        test_labels=test_labels,
        hide_test=hide_test,
        model=model,
        force=force,
    )
    accuracy = "There are no test labels, so no accuracies. Add --test-labels."
    if result["student_oa"] is not None:
        saw = "saw" if result["student_saw_test_spectra"] else "did not train on"
        accuracy = (
            f"OA on the test pixels: teacher {percent(result['teacher_oa'])}, student "
            f"{percent(result['student_oa'])}. The student {saw} their spectra, "
            "and never saw their labels."
        )
    return Report(
        result,
        [
            f"Agreement with the teacher on held-out ground: {percent(result['agreement'])}.",
            accuracy,
            f"The student is {result['speed_ratio']:,.0f} times as fast in torch. Wrote {out}",
        ],
    )
