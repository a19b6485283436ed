"""What the heading of a column says of it: a spectrum's name, its quantity, or that it is none."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from edgehsi.files.table_lines import is_unit

Quantity = Literal["reflectance", "radiance", "counts"]

HIGHEST_REFLECTANCE = 1.5  # since a glossy sample can outshine the white panel

_PLOT_STYLE = re.compile(r"(~~\d+|##\d+(\s*,\s*\d+){2})+")  # ENVI's line style, and its colour
_PERCENT = re.compile(r"[(\[]?%[)\]]?")
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*|[^()]*\(.*\))[)\]]")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")

_RADIANCE_UNIT = re.compile(r"\b[mnuµμ]?W ?[/*·. ] ?\(?(c?m|sr)|\bsr\b", re.IGNORECASE)
_REFLECTANCE = re.compile(r"(?<![a-z])refl(ect(ance|ion|ivity)?)?(?![a-z])|t(ar)?ge?t\.? ?/ ?ref")
_RADIANCE = {"radiance", "rad"}
_COUNTS = {"counts", "count", "dn", "raw"}
# Words that say what was measured, and not of what.
_GENERIC = {*_RADIANCE, *_COUNTS, "intensity", "value", "values", "y", "mean", "average", "avg"}
_GENERIC |= {"spectrum", "signal", "ratio"}
_QUALIFIERS = {"norm", "normalised", "normalized", "relative", "spectral", "factor", "of", "the"}
_SAMPLE = {"sample", "target", "tgt", "scope"}
_REFERENCE = {"ref", "reference", "spectralon", "wr", "current"}
_PANEL_OR_DARK = {*_REFERENCE, "white", "panel", "dark"}
_OTHER_QUANTITY = re.compile(
    r"irrad|fwhm|absorbance|-?log\W*(refl|1/r)|(band|chan(nel)?|index)\W*(no|number)?\W*$"
)
_SPREAD = {"std", "stdev", "stddev", "stderr", "deviation", "variance", "uncertainty"}
# These are also parts of names, as in "Wheat cv. Apache" and "SE corner".
_PERHAPS_SPREAD = {"sd", "dev", "se", "sem", "sigma", "err", "error", "var", "cv", "min", "max"}
_WITH_A_LEVEL = {"sigma", "\N{GREEK SMALL LETTER SIGMA}", "ci"}  # as in "CI95"
_PERHAPS_SPREAD |= {*_WITH_A_LEVEL, "rmse", "n", "qc", "flag"}
# Beside a column that is called only reflectance, these mark more about that one measurement.
_ABOUT_A_MEASUREMENT = {*_GENERIC, *_PANEL_OR_DARK, *_PERHAPS_SPREAD, "lower", "upper"}
_ABOUT_A_MEASUREMENT |= {"absorbance", "transmittance", "snr", "noise", "integration"}

_ORDINARY_REFLECTANCE = (0.01, 0.9)  # a dark reading is below it, and a white panel above
_FLAT_PANEL = 1.5  # its reflectance varies by a smaller factor over the bands, and sunlight by more


@dataclass(frozen=True)
class Heading:
    """A column's heading, and what a row of units has under it."""

    text: str
    unit: str = ""

    @cached_property
    def name(self) -> str:
        """The spectrum's own name. Blank if the heading only says what was measured."""
        name = _PERCENT.sub("", without_plot_style(self.text)).strip()
        is_only_a_role = self.words and self.words <= _SAMPLE and not self.quantity
        return name if self.own_words or is_only_a_role or self.is_panel_or_dark else ""

    @cached_property
    def quantity(self) -> Quantity | None:
        units = " ".join([self.unit, *_BRACKETED.findall(self.text)])
        words = {*self.words, *_words_in(units)}
        if _REFLECTANCE.search(" ".join([self.text.lower(), *words])):
            return "reflectance"
        # These short words may also be part of a name, as in "raw sienna".
        if self.own_words:
            words -= {"rad", "raw", "count"}
        if words & _RADIANCE or _RADIANCE_UNIT.search(units):
            return "radiance"
        if words & _COUNTS:
            return "counts"
        return None

    @cached_property
    def in_percent(self) -> bool:
        return "%" in self.text + self.unit or self.unit.strip("()[]").lower() == "percent"

    @cached_property
    def words(self) -> set[str]:
        """In lower case, without any unit in brackets."""
        return set(_words_in(_BRACKETED.sub(_unless_unit, without_plot_style(self.text))))

    @cached_property
    def own_words(self) -> set[str]:
        """The words that no instrument would have written."""
        words = self.words - _GENERIC - _QUALIFIERS - _SAMPLE - _PANEL_OR_DARK
        return {word for word in words if not _REFLECTANCE.fullmatch(word)}

    @cached_property
    def is_panel_or_dark(self) -> bool:
        words = self.words
        return bool(words & _PANEL_OR_DARK) and not (self.own_words or words & _SAMPLE)


def without_plot_style(text: str) -> str:
    return _PLOT_STYLE.sub("", text)


def spectra_among(headings: Sequence[Heading], values: np.ndarray) -> list[int]:
    """The indices of the (columns, wavelengths) values that are spectra of things.

    Deviations and an instrument's readings of its panel and of the dark are not. Radiance and
    counts are, but only where the file has nothing better.
    """
    subjects = {frozenset(each.own_words) for each in headings}
    kept = [
        n
        for n, each in enumerate(headings)
        if not (_OTHER_QUANTITY.match(each.text.lower()) or _is_spread(each, subjects))
    ]
    if len(kept) > 1:
        references = _references(headings, values)
        kept = [n for n in kept if n not in references]
    if any(headings[n].quantity == "reflectance" for n in kept):
        kept = [n for n in kept if headings[n].quantity == "reflectance" or headings[n].own_words]
    if sole := [n for n in kept if headings[n].quantity == "reflectance" and not headings[n].name]:
        kept = [n for n in kept if n in sole or not headings[n].words & _ABOUT_A_MEASUREMENT]
    return [n for n in kept if headings[n].quantity not in ("radiance", "counts")] or kept


def has_a_sunlit_panel(headings: Sequence[Heading], values: np.ndarray) -> bool:
    """Whether a panel's column has the light's own shape. Nothing was divided by it, then."""
    for n in _references(headings, values):
        lowest, highest = np.nanpercentile(values[n], [10, 90])
        if not headings[n].words & {"dark", "current"} and highest > _FLAT_PANEL * lowest:
            return True
    return False


def _is_spread(heading: Heading, subjects: set[frozenset[str]]) -> bool:
    """A doubtful word counts if it stands alone, or beside the name of another column."""
    words = heading.own_words
    if words & _SPREAD or heading.text.startswith(("+/-", "±")):
        return True
    rest = frozenset(words - _PERHAPS_SPREAD - {"standard", "st"})
    is_a_level = all(map(str.isdigit, rest)) and words & _WITH_A_LEVEL
    return bool(words & _PERHAPS_SPREAD and (not rest or is_a_level or rest in subjects))


def _references(headings: Sequence[Heading], values: np.ndarray) -> set[int]:
    """The panel's and the dark's columns. Among named things, "white" may be a white sheet."""
    named_so = {n for n, each in enumerate(headings) if each.is_panel_or_dark}
    from_an_instrument = any(not each.name or each.words <= _SAMPLE for each in headings)
    if not named_so or from_an_instrument or any(headings[n].words & _REFERENCE for n in named_so):
        return named_so
    levels = np.nanmedian(values, axis=1)
    if levels.max() > HIGHEST_REFLECTANCE:
        levels /= 100
    if levels.max() > HIGHEST_REFLECTANCE:  # so they are counts
        return named_so
    lowest, highest = _ORDINARY_REFLECTANCE
    return {n for n in named_so if not lowest < levels[n] < highest}


def _words_in(text: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(text)]


def _unless_unit(bracketed: re.Match[str]) -> str:
    inside = bracketed[1].strip()
    is_scale = re.fullmatch(r"[\d. -]*", inside)  # as in "Reflect. [1.0]"
    return " " if is_scale or is_unit(inside) or _RADIANCE_UNIT.search(inside) else bracketed[0]
