"""From a command's result, which is a dataclass, to the dictionary that users get as JSON."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

# Metadata of a field. A merged one is a dataclass, or None, whose keys join its parent's.
MERGED = {"json": "merged"}
OMITTED_IF_NONE = {"json": "omitted if None"}


def as_json(value: object) -> Any:
    """Plain data, with a key for each field. Paths stay as the user wrote them."""
    if dataclasses.is_dataclass(value):
        keys: dict[str, Any] = {}
        for field in dataclasses.fields(value):
            item = as_json(getattr(value, field.name))
            if field.metadata == MERGED:
                keys.update(item or {})
            elif item is not None or field.metadata != OMITTED_IF_NONE:
                keys[field.name] = item
        return keys
    if isinstance(value, Mapping):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [as_json(item) for item in value]
    return str(value) if isinstance(value, Path) else value
