"""YAML recipes and profiles."""

import re
from pathlib import Path
from typing import Any, TypeVar

import yaml

from edgehsi.errors import InputError
from edgehsi.formats.records import from_plain
from edgehsi.formats.text import read_text

T = TypeVar("T")

# The parser takes about a second for either.
_MOST_BYTES, _MOST_VALUES = 2**17, 200_000


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text, for the settings' own types to interpret, and refuses repeats."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_document(self, node: yaml.Node) -> Any:
        """Aliases can make a small file stand for an enormous one."""
        pending = [node]
        for _ in range(_MOST_VALUES):
            if not pending:
                return super().construct_document(node)
            if isinstance(each := pending.pop(), yaml.MappingNode):
                pending += [part for pair in each.value for part in pair]
            elif isinstance(each, yaml.SequenceNode):
                pending += each.value
            if len(pending) > _MOST_VALUES:
                break
        raise yaml.YAMLError(f"it stands for over {_MOST_VALUES:,} values")

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"'{key.value}' is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:null", re.compile(r"^(~|null|)$", re.IGNORECASE), ["~", "n", "N", ""]
)


def read_settings(kind: type[T], path: Path | str | None) -> T:
    """Read a YAML file into a settings dataclass. No file gives the defaults."""
    if path is None:
        return kind()
    path = Path(path)
    written = "\n".join(line.rstrip(" \t") for line in read_text(path, _MOST_BYTES).split("\n"))
    text = re.sub(r"^\t+", lambda tabs: "    " * len(tabs[0]), written, flags=re.MULTILINE)
    try:
        data = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark, problem = error.problem_mark, error.problem
        line = f", line {mark.line + 1}" if mark else ""
        if mark and "\t" in "".join(written.split("\n")[max(0, mark.line - 1) : mark.line + 1]):
            problem = f"{problem}; there is a tab on this line or the one before"
        raise InputError(
            f"{path}{line}: {problem}. Write YAML: 'key: value', indented with spaces."
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: not YAML ({cause}). Check that it is the right file.") from None
    return from_plain(kind, data, path)
