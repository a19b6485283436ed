"""The arguments and flags that several commands share. A flag left out is None."""

import re
from pathlib import Path
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

from edgehsi.errors import InputError

T = TypeVar("T")

Json = Annotated[bool, Option("--json", help="Print one JSON object.")]
Force = Annotated[bool, Option("--force", help="Replace the output if it exists.")]
BundleFolder = Annotated[Path, Argument(metavar="BUNDLE", help="The folder that export wrote.")]
Cube = Annotated[Path, Argument(metavar="CUBE", help="A cube, or the folder of its files.")]
Seed = Annotated[int | None, Option(help="Seeds the split and the training.")]
Epochs = Annotated[int | None, Option(help="Default: the model's own.")]
Trusted = Annotated[
    str | None,
    Option("--model", metavar="MODULE:CLASS", help="Your own class, if the run uses one."),
]
Backend = Annotated[
    str | None, Option(metavar="auto|native|onnxruntime|tensorrt", help="Default: auto.")
]
Precision = Annotated[str | None, Option(metavar="fp32|fp16|int8", help="One that the bundle has.")]
Target = Annotated[Path | None, Option("--config", metavar="YAML", help="A target profile.")]
Flight = Annotated[Path | None, Option("--config", metavar="YAML", help="A flight profile.")]
Header = Annotated[Path | None, Option(metavar="HDR", help="The layout of raw lines.")]
Recipe = Annotated[Path | None, Option("--config", metavar="YAML", help="A training recipe.")]

Dark = Annotated[
    str | None,
    Option(metavar="FILE|COUNTS", help="A dark reference, or one dark level."),
]
White = Annotated[Path | None, Option(help="A white reference.")]
Panel = Annotated[float | None, Option(help="The white panel's reflectance, from 0 to 1.")]
Exposure = Annotated[float | None, Option(help="The flight's exposure over the panel's.")]
Saturation = Annotated[float | None, Option(help="The count at which the detector is full.")]
BadBands = Annotated[str | None, Option(metavar="0,1,5-9", help="Bands to leave out, from 0.")]
NoData = Annotated[float | None, Option(help="The value that marks a missing pixel.")]
BandsFirst = Annotated[bool, Option("--bands-first", help="The array is (bands, lines, samples).")]
WholeLines = Annotated[bool, Option("--whole-lines", help="Take the whole lines that a file has.")]
Unlabelled = Annotated[int | None, Option(help="The label that means none, besides 0.")]
LabelField = Annotated[
    str | None, Option(metavar="NAME", help="The attribute with a shape's class.")
]
Background = Annotated[str | None, Option(metavar="RRGGBB", help="A mask's colour for no label.")]

_SECTIONS = {
    "correction": (
        "dark",
        "white",
        "panel_reflectance",
        "exposure_ratio",
        "saturation",
        "bad_bands",
        "no_data",
    ),
    "reading": ("bands_first", "whole_lines", "unlabelled", "label_field", "background"),
}


def with_flags(settings: T, flags: dict[str, Any], *names: str) -> T:
    """The settings with the named flags, and any correction and reading flags, laid over them.

    `flags` is the command's `locals()`.
    """
    from edgehsi.formats.records import override

    if isinstance(flags.get("bad_bands"), str):
        flags = flags | {"bad_bands": _bands(flags["bad_bands"])}

    def given(keys: tuple[str, ...]) -> dict[str, Any]:
        return {key: flags[key] for key in keys if flags.get(key, False) is not False}

    sections = {
        name: override(getattr(settings, name), **given(keys)) for name, keys in _SECTIONS.items()
    }
    return override(settings, **given(names), **sections)


def _bands(text: str) -> tuple[int, ...]:
    spans = [
        re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", item) for item in re.findall(r"[^,\s]+", text)
    ]
    ranges = [range(int(span[1]), int(span[2] or span[1]) + 1) for span in spans if span]
    if len(ranges) < len(spans) or not all(ranges):
        raise InputError(
            f"--bad-bands cannot be '{text}'. Write numbers and ranges, as in 0,1,5-9."
        )
    return tuple(band for each in ranges for band in each)
