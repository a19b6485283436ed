"""`edgehsi import`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from typer import Argument

from edgehsi.cli import options
from edgehsi.cli.options import flag
from edgehsi.cli.output import Report
from edgehsi.cli.sharing import sharing_text


@dataclass(frozen=True)
class AmbiguityFlags(options.FlagGroup):
    """The flags of `import` that it asks for when a model does not settle something."""

    heading = "Only if it asks"

    patch: Annotated[int | None, flag("PIXELS", "The patch's side, if the model takes any.")] = None
    layout: Annotated[
        str | None,
        flag("nchw|nhwc|ncwh|nwhc", "A patch's axes: c is features, h is lines, w is samples."),
    ] = None
    output: Annotated[str | None, flag("NAME", "The output that has the classes' scores.")] = None


def command(
    model: Annotated[
        Path, Argument(metavar="MODEL.onnx", help="A classifier of one pixel or one patch.")
    ],
    cube: Annotated[
        Path, Argument(metavar="CUBE", help="Ground that the model knows. It needs no labels.")
    ],
    out: Annotated[Path, flag("BUNDLE", "The folder to write, which stream then runs.")],
    projection: Annotated[
        Path | None, flag("FILE.npz", "Its scaling and PCA, as weight (features, bands) and bias.")
    ] = None,
    classes: Annotated[Path | None, flag("FILE.csv", "id,name for each output, in order.")] = None,
    pad: Annotated[
        str | None,
        flag("MODE", "The border, as in NumPy: constant (the default), reflect, symmetric, edge."),
    ] = None,
    expect: Annotated[
        Path | None, flag("MAP", "Your own code's map of the cube, which the bundle must give.")
    ] = None,
    *,
    ambiguity: AmbiguityFlags,
    correction: options.CorrectionFlags,
    cube_flags: options.CubeFlags,
    force: options.Force = False,
    as_json: options.Json = False,
) -> Report:
    """Write a model that you have already trained as a bundle, and prove it against the model.

    Examples:
      edgehsi import model.onnx flight.hdr --out bundle
      edgehsi import hybridsn.onnx flight.hdr --projection pca.npz --expect map.npy --out bundle
    """
    from edgehsi.importing.importer import write_imported
    from edgehsi.importing.opened import ImportOptions

    groups = ambiguity, correction, cube_flags
    settings = options.with_flags(ImportOptions(), *groups, classes=classes, pad=pad, expect=expect)
    result = write_imported(model, projection, cube, out, settings, force)
    patch = result.sharing.patch
    verification = result.verification
    taken = "one pixel"
    if patch > 1:
        taken = f"a patch of {patch}×{patch} as {result.layout}, with {result.pad} padding"
    checked = "The preprocessing is unchecked: add --expect MAP."
    if verification.expected_agreement is not None:
        checked = (
            f"It gives {verification.expected_agreement:.2%} of {expect}, on "
            f"{result.expected_pixels:,} pixels."
        )
    return Report(
        result,
        [
            f"{model} takes {taken}, and gives {result.output} for {len(result.classes)} classes.",
            *sharing_text(result.sharing, result.macs_per_pixel, verification.tensorrt_problems),
            f"The stream gives {result.agreement:.2%} of the model's labels, and its probabilities "
            f"to {verification.max_probability_error:.1e}, on {verification.pixels:,} real pixels.",
            f"{checked} Wrote {out}",
        ],
    )
