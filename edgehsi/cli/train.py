"""`edgehsi train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from edgehsi.cli import options
from edgehsi.cli.output import Report, scores_text


def command(
    out: Annotated[Path, Option(metavar="RUN", help="The folder to write.")],
    cube: Annotated[
        Path | None, Argument(metavar="CUBE", help="Or list 'flights' in the recipe.")
    ] = None,
    labels: Annotated[
        Path | None, Argument(metavar="LABELS", help="Polygons, points, a mask or class ids.")
    ] = None,
    model: Annotated[
        str | None,
        Option(help="linenet (default), ssarin, ssfan, dessa, acas2f2n or MODULE:CLASS."),
    ] = None,
    split: Annotated[
        str | None, Option(metavar="blocks|random|none", help="Default: blocks.")
    ] = None,
    train_fraction: Annotated[
        float | None, Option(help="Default: 0.5 of blocks; if random, the paper's.")
    ] = None,
    test_labels: Annotated[
        Path | None, Option(help="Score on these, and train on all of LABELS.")
    ] = None,
    epochs: options.Epochs = None,
    seed: options.Seed = None,
    config: options.Recipe = None,
    resume: Annotated[bool, Option("--resume", help="Continue interrupted training.")] = False,
    *,
    correction: options.CorrectionFlags,
    cube_flags: options.CubeFlags,
    label_flags: options.LabelFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Train a classifier on a labelled flight."""
    from edgehsi.files.records import read_settings
    from edgehsi.training.recipe import Recipe
    from edgehsi.training.trainer import train_recipe, with_flight

    recipe = options.with_flags(
        read_settings(Recipe, config),
        correction,
        cube_flags,
        label_flags,
        model=model,
        split=split,
        train_fraction=train_fraction,
        epochs=epochs,
        seed=seed,
    )
    recipe.options(config)
    result = train_recipe(with_flight(recipe, cube, labels, test_labels), out, resume, force)
    pictures = f"See {out / 'map.png'}, and check where the labels lie in {out / 'labels.png'}"
    written = f"Wrote {out} in {result['seconds']:.0f} s. {pictures}"
    return Report(result, [*scores_text(result, result["protocol"]), written])
