"""`edgehsi train`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgehsi.cli import options
from edgehsi.cli.options import flag
from edgehsi.cli.output import Report
from edgehsi.cli.scores import refusal_text, scores_text


@dataclass(frozen=True)
class ModelFlags(options.FlagGroup):
    """The flags of `train` that choose the model and how it is trained."""

    heading = "Model"

    model: Annotated[
        str | None,
        flag(
            "NAME", "linenet (default), ssarin, ssarin-line, ssfan, dessa, acas2f2n, MODULE:CLASS."
        ),
    ] = None
    epochs: options.Epochs = None
    seed: options.Seed = None


@dataclass(frozen=True)
class SplitFlags(options.FlagGroup):
    """The flags of `train` that divide the labels between training and test."""

    heading = "Test pixels"

    split: Annotated[
        str | None, flag("blocks|random|none", "Test on whole blocks (default), pixels or nothing.")
    ] = None
    train_fraction: Annotated[
        float | None, flag("0..1", "The share to train on. Default: 0.5; if random, the paper's.")
    ] = None


def command(
    out: Annotated[Path, Option(metavar="RUN", help="The folder to write.")],
    cube: Annotated[
        Path | None, Argument(metavar="CUBE", help="The cube, unless a recipe lists flights.")
    ] = None,
    labels: Annotated[
        Path | None, Argument(metavar="LABELS", help="Polygons, points, a mask or class ids.")
    ] = None,
    test_labels: Annotated[Path | None, flag("FILE", "Test on these; train on all LABELS.")] = None,
    config: options.Recipe = None,
    resume: Annotated[bool, Option("--resume", help="Continue interrupted training.")] = False,
    *,
    model: ModelFlags,
    split: SplitFlags,
    correction: options.CorrectionFlags,
    cube_flags: options.CubeFlags,
    label_flags: options.LabelFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Train a classifier on a labelled flight.

    Examples:
      edgehsi train flight.hdr labels.png --dark dark.hdr --out run
    """
    from edgehsi.files.records import read_settings
    from edgehsi.training.recipe import Recipe
    from edgehsi.training.trainer import train_recipe, with_flight

    groups = model, split, correction, cube_flags, label_flags
    recipe = options.with_flags(read_settings(Recipe, config), *groups)
    recipe.options(config)
    result = train_recipe(with_flight(recipe, cube, labels, test_labels), out, resume, force)
    pictures = f"See {out / 'map.png'}, and check where the labels lie in {out / 'labels.png'}"
    written = f"Wrote {out} in {result.seconds:.0f} s. {pictures}"
    scores = scores_text(result.scores, result.protocol)
    return Report(result, [*scores, refusal_text(result.refusal), written])
