"""The errors that edgehsi raises. Each message names the file, the cause and the remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class EdgeHSIError(Exception):
    """A failure that edgehsi can explain. The command line exits with status 1."""

    exit_status = 1


class InputError(EdgeHSIError):
    """A file, flag or setting is wrong. The command line exits with status 2."""

    exit_status = 2


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for a word that is not among the choices: the nearest one, or all of them."""
    options = list(choices)
    nearest = get_close_matches(word.lower(), options, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(options)}."


def require_that(condition: bool, problem: str) -> None:
    """Refuse a setting that fails its condition."""
    if not condition:
        raise InputError(problem)
