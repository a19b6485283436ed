"""The errors that edgehsi raises. Each message names the file, the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches

_QUOTED_CHARACTERS = 160  # two lines of a terminal
_LISTED_CHARACTERS = 240  # and three


class EdgeHSIError(Exception):
    """A failure that edgehsi can explain. The command line exits with status 1."""

    exit_status = 1


class InputError(EdgeHSIError):
    """A file, flag or setting is wrong. The command line exits with status 2."""

    exit_status = 2


def shortened(text: str, most: int = _QUOTED_CHARACTERS) -> str:
    """Text for a message, less its middle if it is long: a cause and a remedy are at its ends."""
    return text if len(text) <= most else f"{text[: most // 2]} ... {text[-most // 2 :]}"


def listing(items: Iterable[object]) -> str:
    """Items for a message: as many as fit in a few lines, and a count of the others."""
    words = [str(item) for item in items]
    shown = list[str]()
    for word in map(shortened, words):
        if len(", ".join([*shown, word])) > _LISTED_CHARACTERS:
            return f"{', '.join(shown)} and {len(words) - len(shown):,} more"
        shown.append(word)
    return ", ".join(shown)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for a word that is not among the choices: the nearest one, or a list."""
    options = list(choices)
    nearest = get_close_matches(word.lower(), options, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {listing(options)}."


def require_that(condition: bool, problem: str) -> None:
    """Refuse a setting that fails its condition."""
    if not condition:
        raise InputError(problem)
