"""Teaching Typer about `FlagGroup`: one parameter that is many flags, listed under a heading."""

import copy
import dataclasses
import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args

from typer.core import TyperCommand

from edgehsi.cli.options import FlagGroup


def _is_group(parameter: inspect.Parameter) -> bool:
    return FlagGroup in getattr(parameter.annotation, "__mro__", ())


def expanded_parameters(command: Callable[..., object]) -> list[inspect.Parameter]:
    """A command's parameters, with each group replaced by its flags."""
    found = []
    for parameter in inspect.signature(command).parameters.values():
        keyword = parameter.replace(kind=parameter.KEYWORD_ONLY)
        if not _is_group(parameter):
            found.append(keyword)
            continue
        for field in dataclasses.fields(parameter.annotation):
            kind, option = get_args(field.type)
            option = copy.copy(option)
            option.rich_help_panel = parameter.annotation.heading
            annotation = Annotated[kind, option]  # type: ignore[valid-type]
            found.append(
                keyword.replace(name=field.name, default=field.default, annotation=annotation)
            )
    return found


def grouped_arguments(command: Callable[..., object], flags: dict[str, Any]) -> dict[str, Any]:
    """The inverse: from the parsed flags to the command's own arguments."""
    arguments = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if _is_group(parameter):
            fields = dataclasses.fields(parameter.annotation)
            arguments[name] = parameter.annotation(*(flags[field.name] for field in fields))
        else:
            arguments[name] = flags[name]
    return arguments


class GroupedHelp(TyperCommand):
    """Plain help, with each group of flags under its heading."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
            if entry := parameter.get_help_record(ctx):
                heading = getattr(parameter, "rich_help_panel", None) or usual
                if usual == "Arguments":  # without its Python type
                    entry = parameter.metavar or entry[0], entry[1]
                sections.setdefault(heading, []).append(entry)
        for heading in filter(sections.get, sections):
            with formatter.section(heading):
                formatter.write_dl(sections[heading])
