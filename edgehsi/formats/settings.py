"""YAML recipes and profiles."""

import re
from pathlib import Path
from typing import Any, TypeVar

import yaml

from edgehsi.errors import InputError
from edgehsi.formats.records import from_plain
from edgehsi.formats.text import read_text

T = TypeVar("T")


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text, for the settings' own types to interpret, and refuses repeats."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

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
    text = re.sub(r"[ \t]+$", "", read_text(path), flags=re.MULTILINE)
    text = re.sub(r"^\t+", lambda tabs: "    " * len(tabs[0]), text, flags=re.MULTILINE)
    try:
        data = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{path}{line}: {error.problem}. Write YAML: 'key: value', indented with spaces."
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: not YAML ({cause}). Check that it is the right file.") from None
    return from_plain(kind, data, path)
