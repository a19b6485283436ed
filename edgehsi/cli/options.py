"""The arguments and flags that several commands share. A flag that is left out is None."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

from typer import Argument, Option

from edgehsi.errors import InputError

T = TypeVar("T")


def flag(metavar: str, description: str) -> Any:
    """A flag that takes a value. It is named after its parameter."""
    return Option(metavar=metavar, help=description)


def switch(name: str, description: str) -> Any:
    """A flag that takes no value."""
    return Option(name, help=description)


def config(description: str) -> Any:
    return Option("--config", metavar="YAML", help=f"{description} A flag overrides its key.")


Json = Annotated[bool, switch("--json", "Print the result as one JSON object.")]
Force = Annotated[bool, switch("--force", "Replace the output if it exists.")]
BundleFolder = Annotated[
    Path, Argument(metavar="BUNDLE", help="What export, import or detector wrote.")
]
Cube = Annotated[Path, Argument(metavar="CUBE", help="A cube, or the folder of its files.")]
Seed = Annotated[int | None, flag("N", "Seeds the split and the training.")]
Epochs = Annotated[int | None, flag("N", "Passes over the pixels. Default: the model's own.")]
Trusted = Annotated[
    str | None,
    Option("--model", metavar="MODULE:CLASS", help="Import your own class, if the run uses one."),
]
Backend = Annotated[
    str | None,
    flag("NAME", "What runs the model: native, onnxruntime, tensorrt, or auto (the default)."),
]
Precision = Annotated[
    str | None, flag("fp32|fp16|int16|int8", "The number format to run in, of those in the bundle.")
]
Header = Annotated[Path | None, flag("HDR", "An ENVI header that gives the layout of raw lines.")]
Saturation = Annotated[float | None, flag("COUNTS", "The count at which the detector is full.")]
Wavelengths = Annotated[
    Path | None, flag("FILE", "Band centres, if it has none: a list, a CSV or an ENVI header.")
]
Colours = Annotated[
    str | None, flag("true|false|R,G,B", "True or false colour, or three wavelengths in nm.")
]
Board = Annotated[Path | None, config("A board profile, as in calib/.")]
Flight = Annotated[Path | None, config("A flight profile, as in runtime/.")]
Recipe = Annotated[Path | None, config("A training recipe, as in export/.")]


class FlagGroup:
    """Flags that a command takes as one parameter, and that its help lists under one heading.

    A group is a dataclass, whose fields are named as the keys of the settings that they override.

    Attributes:
        section: The part of the settings that holds those keys, unless they are at the top.
    """

    heading: ClassVar[str]
    section: ClassVar[str | None] = None

    def given(self) -> dict[str, Any]:
        """The flags that were on the command line."""
        return {name: v for name, v in vars(self).items() if v is not None and v is not False}


@dataclass(frozen=True)
class CorrectionFlags(FlagGroup):
    """The flags that turn raw counts into what a model takes."""

    heading = "Correction of raw counts"
    section = "correction"

    dark: Annotated[
        str | None, flag("FILE|COUNTS", "Subtract this dark reference, or this dark level.")
    ] = None
    white: Annotated[Path | None, flag("FILE", "Divide by this white reference.")] = None
    white_dark: Annotated[
        str | None, flag("FILE|COUNTS", "The dark at the white's exposure, if that differs.")
    ] = None
    panel_reflectance: Annotated[float | None, flag("0..1", "The white panel's reflectance.")] = (
        None
    )
    exposure_ratio: Annotated[
        float | None, flag("RATIO", "The flight's exposure time over the white's.")
    ] = None
    saturation: Saturation = None
    bad_bands: Annotated[str | None, flag("0,1,5-9", "Bands to leave out, counted from 0.")] = None
    no_data: Annotated[float | None, flag("VALUE", "The value that marks a missing pixel.")] = None

    def given(self) -> dict[str, Any]:
        if self.bad_bands is None:
            return super().given()
        return super().given() | {"bad_bands": _parse_bands(self.bad_bands)}


@dataclass(frozen=True)
class CubeFlags(FlagGroup):
    """The flags that settle how a cube is read."""

    heading = "Reading the cube"
    section = "reading"

    bands_first: Annotated[
        bool, switch("--bands-first", "A NumPy or MATLAB array is (bands, lines, samples).")
    ] = False
    whole_lines: Annotated[
        bool, switch("--whole-lines", "Count lines from the file's size, not from its header.")
    ] = False
    wavelengths: Wavelengths = None


@dataclass(frozen=True)
class LabelFlags(FlagGroup):
    """The flags that settle how a file of labels is read."""

    heading = "Reading the labels"
    section = "reading"

    unlabelled: Annotated[int | None, flag("ID", "The id that means no label, besides 0.")] = None
    label_field: Annotated[str | None, flag("NAME", "The attribute with a shape's class.")] = None
    background: Annotated[str | None, flag("RRGGBB", "A mask's colour for no label.")] = None


def with_flags(settings: T, *groups: FlagGroup, **flags: object) -> T:
    """The settings, overridden by those of the groups' flags and single flags that were given."""
    from edgehsi.files.records import override

    for group in groups:
        if group.section:
            section = flags.get(group.section) or getattr(settings, group.section)
            flags[group.section] = override(section, **group.given())
        else:
            flags |= group.given()
    return override(settings, **flags)


def _parse_bands(text: str) -> tuple[int, ...]:
    spans = [
        re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", item) for item in re.findall(r"[^,\s]+", text)
    ]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) for span in spans if span]
    if len(ranges) < len(spans) or not all(ranges):
        raise InputError(
            f"--bad-bands cannot be '{text}'. Write numbers and ranges, as in 0,1,5-9."
        )
    return tuple(band for each in ranges for band in each)
