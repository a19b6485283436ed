"""Frozen dataclasses to and from the plain data of YAML and JSON, checked against their types."""

import dataclasses
import json
import math
import numbers
import os
import re
import types
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import yaml

from edgehsi.errors import InputError, require_that, suggest
from edgehsi.files.safe_writing import checksum
from edgehsi.files.text import read_text

T = TypeVar("T")

Paths = Path | str | Sequence[Path | str]
Unbounded = Annotated[float, "may be inf"]

_CHECKSUM_KEY = "checksum"
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_MAX_YAML_BYTES = 2**17  # the parser takes about a second for this
_MAX_YAML_VALUES = 200_000  # and for this many values, with aliases written out


def from_plain(kind: type[T], data: object, source: Path | str, key: str = "") -> T:
    """Build a dataclass from plain data.

    Errors name `source` and the key. When `source` is a path, paths in the data are relative to it.
    """
    folder = source.parent if isinstance(source, Path) else Path()
    try:
        return _convert(kind, data, key, folder)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def to_plain(value: object, folder: Path | None = None) -> Any:
    """The inverse of `from_plain`. Paths come out relative to `folder`, or else absolute."""
    if dataclasses.is_dataclass(value):
        return {f.name: to_plain(getattr(value, f.name), folder) for f in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: to_plain(item, folder) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [to_plain(item, folder) for item in value]
    if isinstance(value, Path):
        return (
            os.path.relpath(value.resolve(), folder.resolve()) if folder else str(value.absolute())
        )
    return value


def to_json(value: object) -> str:
    """A record as the text of a JSON file."""
    return json.dumps(to_plain(value), indent=2, allow_nan=False) + "\n"


def to_checked_json(value: object) -> str:
    """Like `to_json`, with a checksum of the record's values, which `read_versioned` verifies."""
    data = to_plain(value)
    return to_json({_CHECKSUM_KEY: _checksum_of(data)} | data)


def _checksum_of(data: object) -> str:
    """Of the values, so that an editor's or git's line endings change nothing."""
    return checksum(json.dumps(json.loads(json.dumps(data)), sort_keys=True).encode())


def read_versioned(kind: type[T], path: Path, version: int, remedy: str) -> T:
    """Read a stored JSON record, refusing a `format_version` newer than `version`."""
    try:
        data = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: damaged, not valid JSON ({error}). {remedy}") from None
    found = data.get("format_version") if isinstance(data, dict) else None
    if type(found) is not int or found < 1:
        raise InputError(f"{path}: damaged, it has no valid format_version. {remedy}")
    if found > version:
        raise InputError(
            f"{path}: format version {found} is newer than this edgehsi reads (up to {version}). "
            "Upgrade edgehsi."
        )
    if _CHECKSUM_KEY in data and data.pop(_CHECKSUM_KEY) != _checksum_of(data):
        raise InputError(
            f"{path}: damaged, its values do not match its checksum. {remedy} If you edited it on "
            f"purpose, delete its '{_CHECKSUM_KEY}' line."
        )
    try:
        return from_plain(kind, data, path)
    except InputError as error:
        raise InputError(f"{error} The file is damaged. {remedy}") from None


def override(settings: T, **flags: object) -> T:
    """The settings with every flag that was given, that is, not None."""
    given = {name: value for name, value in flags.items() if value is not None}
    hints = typing.get_type_hints(type(settings), include_extras=True)
    for name, value in given.items():
        if isinstance(value, str):  # a word from the command line, still to be checked
            given[name] = _convert(hints[name], value, name, Path())
    return dataclasses.replace(settings, **given)  # type: ignore[type-var]


def with_keys(settings: T, keys: Mapping[str, object], caller: str) -> T:
    """The settings with a program's keyword arguments, each read as that key of a file would be.

    A value may also be a path, or the dataclass of a section. Errors name the `caller`.
    """
    hints = typing.get_type_hints(type(settings), include_extras=True)
    given = {}
    for name, value in keys.items():
        if name not in hints:
            raise InputError(f"{caller}: unknown key '{name}'. {suggest(name, hints)}")
        if dataclasses.is_dataclass(value) and type(value) is hints[name]:
            given[name] = value
        else:
            given[name] = from_plain(hints[name], _as_written(value), caller, name)
    return dataclasses.replace(settings, **given)  # type: ignore[type-var]


def _as_written(value: object) -> object:
    """A Python value as our YAML loader would give it, which leaves every scalar as text."""
    if isinstance(value, Mapping):
        return {key: _as_written(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [_as_written(item) for item in value]
    return str(value) if isinstance(value, numbers.Real | os.PathLike) else value


def path_list(given: Paths) -> list[Path]:
    """A program's argument that names one file or several."""
    return [Path(given)] if isinstance(given, str | os.PathLike) else list(map(Path, given))


def check_above_zero(name: str, value: float | None, limit: float) -> None:
    """Refuse a setting that is given, and is not between 0 and `limit`. Say which way it is out."""
    if value is not None:
        require_that(value > 0, f"{name} must be above 0.")
        require_that(
            value < limit, f"{name} is too large, at {value:g}. Keep it below {limit:,.0f}."
        )


def _convert(kind: Any, value: object, key: str, folder: Path) -> Any:
    """The value as the type `kind`. Errors name `key`, and a path is relative to `folder`."""
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if kind is Any:
        return value
    if kind == Unbounded:
        infinite = isinstance(value, str | float) and str(value).lower().strip("+.") == "inf"
        return math.inf if infinite else _scalar(float, value, key)
    if origin in (types.UnionType, typing.Union):
        return _union(arguments, value, key, folder)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return _record(kind, {} if value is None else value, key, folder)
    if origin is Literal:
        return _choice(arguments, value, key)
    if origin is tuple:
        return _tuple(arguments, value, key, folder)
    if origin is dict:
        return _mapping(arguments, value, key, folder)
    if kind is Path:
        return folder / Path(_scalar(str, value, key)).expanduser()
    return _scalar(kind, value, key)


def _union(kinds: Sequence[Any], value: object, key: str, folder: Path) -> Any:
    """For a type such as `X | None`, or `Path | float | None`."""
    if value is None:
        return None
    lists = [each for each in kinds if typing.get_origin(each) is tuple]
    if lists and isinstance(value, list):
        return _convert(lists[0], value, key, folder)
    is_number = float in kinds and _is_number(value, folder)
    return _convert(float if is_number else kinds[0], value, key, folder)


def _choice(words: Sequence[str], value: object, key: str) -> str:
    word = _scalar(str, value, key).lower()
    if word not in words:
        raise InputError(f"'{key}' cannot be '{value}'. {suggest(word, words)}")
    return word


def _tuple(kinds: Sequence[Any], value: object, key: str, folder: Path) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple):
        raise _wrong(key, value, "a list")
    if kinds[-1] is Ellipsis:
        kinds = [kinds[0]] * len(value)
    if len(kinds) != len(value):
        raise _wrong(key, value, f"a list of {len(kinds)}")
    return tuple(_convert(kinds[n], item, f"{key}[{n}]", folder) for n, item in enumerate(value))


def _mapping(kinds: Sequence[Any], value: object, key: str, folder: Path) -> dict[Any, Any]:
    if not isinstance(value, dict | None):
        raise _wrong(key, value, "a set of 'key: value' lines")
    name_kind, item_kind = kinds
    return {
        _scalar(name_kind, name, key): _convert(item_kind, item, f"{key}.{name}", folder)
        for name, item in (value or {}).items()
    }


def _is_number(value: object, folder: Path) -> bool:
    """Whether it reads as a number, and no file has that name."""
    try:
        float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return False
    return not (folder / str(value)).is_file()


def key_name(written: object) -> str:
    """A key as its field is named, however it was written."""
    return re.sub(r"[- ]", "_", str(written).strip().lower())


def _record(kind: Any, data: object, key: str, folder: Path) -> Any:
    if not isinstance(data, dict):
        raise _wrong(key or "the file", data, "a set of 'key: value' lines")
    hints = typing.get_type_hints(kind, include_extras=True)
    prefix = f"{key}." if key else ""
    values = {}
    for written, value in data.items():
        name = key_name(written)
        if name not in hints:
            raise InputError(f"unknown key '{prefix}{written}'. {suggest(name, hints)}")
        if name in values:
            raise InputError(f"'{prefix}{name}' is given twice. Keep one.")
        values[name] = _convert(hints[name], value, prefix + name, folder)
    for field in dataclasses.fields(kind):
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in values:
            raise InputError(f"'{prefix}{field.name}' is missing.")
    return kind(**values)


def _scalar(kind: type, value: object, key: str) -> Any:
    """Convert by the field's type, not by YAML's guess: `1e-3` is a number and `no` a name."""
    if kind is str:
        if not isinstance(value, str) or "\x00" in value:
            raise _wrong(key, value, "text")
        return value
    if kind is bool:
        if not isinstance(value, bool | str) or str(value).lower() not in _BOOLEANS:
            raise _wrong(key, value, "true or false")
        return _BOOLEANS[str(value).lower()]
    try:
        number = float(value) if type(value) in (int, float, str) else math.nan  # type: ignore[arg-type]
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise _wrong(key, value, "a whole number" if kind is int else "a number")
    return kind(number)


def _wrong(key: str, value: object, expected: str) -> InputError:
    names = {list: "a list", dict: "a mapping", type(None): "empty"}
    found = names.get(type(value)) or repr(value)[:60]
    return InputError(f"'{key}' must be {expected}, not {found}.")


def _yaml_error(path: Path, written: str, error: yaml.MarkedYAMLError) -> InputError:
    where = str(path)
    problem = error.problem
    if mark := error.problem_mark:
        where += f", line {mark.line + 1}"
        nearby = written.split("\n")[max(0, mark.line - 1) : mark.line + 1]
        if "\t" in "".join(nearby):
            problem = f"{problem}; there is a tab on this line or the one before"
    return InputError(f"{where}: {problem}. Write YAML: 'key: value', indented with spaces.")


class _Loader(yaml.SafeLoader):
    """A YAML loader that leaves scalars as text, and refuses a repeated key."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_document(self, node: yaml.Node) -> Any:
        """Aliases can make a small file stand for an enormous one."""
        pending = [node]
        for _ in range(_MAX_YAML_VALUES):
            if not pending:
                return super().construct_document(node)
            each = pending.pop()
            if isinstance(each, yaml.MappingNode):
                pending += [part for pair in each.value for part in pair]
            elif isinstance(each, yaml.SequenceNode):
                pending += each.value
            if len(pending) > _MAX_YAML_VALUES:
                break
        raise yaml.YAMLError(f"it stands for over {_MAX_YAML_VALUES:,} values")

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
    return from_plain(kind, read_yaml(Path(path)), Path(path))


def read_yaml(path: Path) -> Any:
    """Plain data, with every scalar as text."""
    written = "\n".join(line.rstrip(" \t") for line in read_text(path, _MAX_YAML_BYTES).split("\n"))
    text = re.sub(r"^\t+", lambda tabs: "    " * len(tabs[0]), written, flags=re.MULTILINE)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        raise _yaml_error(path, written, error) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path}: not YAML ({cause}). Check that it is the right file.") from None
