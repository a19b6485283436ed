"""`edgehsi distill`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgehsi.cli import options
from edgehsi.cli.options import flag, switch
from edgehsi.cli.output import Report, percent
from edgehsi.cli.scores import refusal_text


@dataclass(frozen=True)
class StudentLabelFlags(options.FlagGroup):
    """The flags of `distill` that give true labels to train or test the student on."""

    heading = "True labels"

    labels: Annotated[list[Path] | None, flag("FILE", "Also train on these; one per cube.")] = None
    test_labels: Annotated[Path | None, flag("FILE", "Test on these, in the first cube.")] = None
    hide_test: Annotated[bool, switch("--hide-test", "Do not train on the test spectra.")] = False


def command(
    teacher: Annotated[Path, Argument(metavar="TEACHER", help="The run or bundle to learn from.")],
    cubes: Annotated[list[Path], Argument(metavar="CUBE...", help="Flights; they need no labels.")],
    out: Annotated[Path, Option(metavar="RUN", help="The folder to write.")],
    model: options.Trusted = None,
    epochs: options.Epochs = None,
    seed: options.Seed = None,
    config: options.Recipe = None,
    *,
    given: StudentLabelFlags,
    correction: options.CorrectionFlags,
    cube_flags: options.CubeFlags,
    label_flags: options.LabelFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Train a linenet to reproduce a slower model's map.

    Examples:
      edgehsi distill teacher-run flight1.hdr flight2.hdr --out student-run
      edgehsi distill imported-bundle flight1.hdr --out student-run
    """
    from edgehsi.files.records import read_settings
    from edgehsi.training.distillation import distill
    from edgehsi.training.recipe import Recipe

    recipe = options.with_flags(
        read_settings(Recipe, config), correction, cube_flags, label_flags, epochs=epochs, seed=seed
    )
    result = distill(
        teacher,
        cubes,
        out=out,
        labels=given.labels or (),
        test_labels=given.test_labels,
        hide_test=given.hide_test,
        model=model,
        config=recipe,
        force=force,
    )
    accuracy = "There are no test labels, so no accuracies. Add --test-labels."
    if result.student_oa is not None:
        saw = "saw" if result.student_saw_test_spectra else "did not train on"
        accuracy = (
            f"OA on the test pixels: teacher {percent(result.teacher_oa)}, student "
            f"{percent(result.student_oa)}. The student {saw} their spectra, "
            "and never saw their labels."
        )
    agreement = f"Agreement with the teacher on held-out ground: {percent(result.agreement)}."
    speed = f"The student is {result.speed_ratio:,.0f} times as fast, even in torch. Wrote {out}"
    return Report(result, [agreement, accuracy, refusal_text(result.refusal), speed])
