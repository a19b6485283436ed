"""The TensorRT engines cached in a bundle's `engines` folder, each with a record beside it."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.files.records import read_versioned, to_json
from edgehsi.files.safe_writing import checksum, write_atomically
from edgehsi.files.text import check_size
from edgehsi.formats.artefacts.bundle import MAX_FILE_BYTES, Bundle
from edgehsi.formats.artefacts.manifest import Precision

# An older engine runs, but `build` replaces it. Format 1 may use auxiliary streams, and before
# format 3 only a few lengths of step were tested.
FORMAT_VERSION = 3
_REMEDY = "Build the engine again with edgehsi build --force."


@dataclass(frozen=True)
class EngineKey:
    """What a TensorRT engine depends on. If any of it changes, the engine is stale."""

    device: str
    tensorrt: str
    graph_sha256: str
    precision: Precision
    samples: int
    block: int
    workspace_mib: int

    def path(self, bundle: Bundle) -> Path:
        name = f"{self.precision}-{self.samples}-{checksum(to_json(self).encode())[:12]}"
        return folder(bundle) / f"{name}.engine"


@dataclass(frozen=True)
class EngineRecord:
    """The record of a cached TensorRT engine: its key, checksum and mean self-test error."""

    format_version: int
    key: EngineKey
    sha256: str
    self_test_error: float

    def read(self, bundle: Bundle) -> bytes:
        path = self.key.path(bundle)
        check_size(path, path.stat().st_size if path.is_file() else 0, MAX_FILE_BYTES, _REMEDY)
        plan = path.read_bytes() if path.is_file() else b""
        if checksum(plan) != self.sha256:
            raise InputError(f"{path}: missing or damaged. {_REMEDY}")
        return plan


def folder(bundle: Bundle) -> Path:
    return bundle.path / "engines"


def save_engine(
    bundle: Bundle, key: EngineKey, plan: bytes, self_test_error: float
) -> EngineRecord:
    """Store an engine. Its record comes last, so a half-written engine is never found."""
    record = EngineRecord(FORMAT_VERSION, key, checksum(plan), self_test_error)
    write_atomically(key.path(bundle), plan)
    write_atomically(key.path(bundle).with_suffix(".json"), to_json(record).encode())
    return record


def stored_engines(bundle: Bundle) -> list[EngineRecord]:
    """Every engine that has a record, stale or not."""
    records = []
    for path in sorted(folder(bundle).glob("*.json")):
        try:
            records.append(read_versioned(EngineRecord, path, FORMAT_VERSION, _REMEDY))
        except InputError as error:
            AlarmKind.ODD_FILE.report(f"ignoring an engine: {error}")
    return records


def staleness(bundle: Bundle, key: EngineKey, device: str, tensorrt: str) -> list[str]:
    """What has changed since an engine was built, each to follow "it was built"."""
    changes = []
    if key.device != device:
        changes.append(f"on '{key.device}', and this is '{device}'")
        if key.device.rpartition(",")[0] == device.rpartition(",")[0]:
            changes[-1] += " (the power mode sets the multiprocessors: check nvpmodel -q)"
    if key.tensorrt != tensorrt:
        changes.append(f"with TensorRT {key.tensorrt}, and this is {tensorrt}")
    graphs = [g.file.sha256 for g in bundle.manifest.graphs if "tensorrt" in g.backends]
    if key.graph_sha256 not in graphs:
        changes.append(f"from an earlier {key.precision} graph")
    return changes


def fewest(changes: Iterable[list[str]]) -> str:
    """The changes of the engine that has the fewest, as one phrase."""
    least: list[str] = min(changes, key=len, default=[])
    return "; ".join(least)


def fresh_engines(bundle: Bundle, device: str, tensorrt: str) -> list[EngineRecord]:
    """The engines built on this device and version from the bundle's present graphs."""
    return [r for r in stored_engines(bundle) if not staleness(bundle, r.key, device, tensorrt)]
