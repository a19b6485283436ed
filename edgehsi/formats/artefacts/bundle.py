"""The bundle: the folder that goes to the aircraft."""

import io
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from edgehsi.errors import InputError
from edgehsi.files.records import read_versioned, to_checked_json
from edgehsi.files.safe_writing import checksum, write_atomically
from edgehsi.files.text import check_size
from edgehsi.formats.artefacts.manifest import (
    FORMAT_VERSION,
    GraphEntry,
    KernelEntry,
    Manifest,
    StoredFile,
)
from edgehsi.formats.cubes.cube import reporting_damage

MAX_FILE_BYTES = 2**31  # a file is read whole, and ONNX can hold no larger graph
MANIFEST = "manifest.json"
REMEDY = "Copy the bundle again, or export it again."


@dataclass(frozen=True)
class SelfTestLines:
    """A bundle's self-test data: a few real lines, and the model's output for them.

    Attributes:
        values: (lines, bands, samples) float32, in the model's units.
        valid: (lines, samples) bool.
        probabilities: (lines, classes, samples) float32.
        novelty: (lines, samples) float32, if the bundle has that output.
    """

    values: np.ndarray
    valid: np.ndarray
    probabilities: np.ndarray
    novelty: np.ndarray | None = None

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **{k: v for k, v in vars(self).items() if v is not None})
        return buffer.getvalue()


@dataclass(frozen=True)
class Bundle:
    """A bundle's folder and manifest. Each file is checked against its checksum when read."""

    path: Path
    manifest: Manifest

    def graph(self, precision: str, backend: str) -> GraphEntry:
        """The graph of one precision for one back end."""
        offered = [graph for graph in self.manifest.graphs if backend in graph.backends]
        for graph in offered:
            if graph.precision == precision:
                return graph
        if precision == "int16":
            raise InputError(
                f"{self.path}: only linenet's native kernel runs in int16, and {backend} does not. "
                "Choose another precision or back end."
            )
        raise InputError(
            f"{self.path}: has no {precision} graph for {backend}, only "
            f"{', '.join(graph.precision for graph in offered) or 'none'}. "
            "Choose one of those, or add it with edgehsi calibrate."
        )

    def kernel_entry(self, precision: str) -> GraphEntry | KernelEntry:
        """What holds the native kernel's self-test tolerance in one precision."""
        if precision == "fp32":
            return self.graph("fp32", "onnxruntime")
        for entry in self.manifest.reduced_kernels:
            if entry.precision == precision:
                return entry
        raise InputError(
            f"{self.path}: its {precision} kernel has not passed the accuracy gate. Run: "
            f"edgehsi calibrate {self.path} CUBE --precision {precision}"
        )

    def refuse_detector(self, command: str) -> None:
        """For a command that works on a trained model's graphs."""
        if self.manifest.detector:
            raise InputError(
                f"{self.path}: is a detector, so {command} makes no sense for it: it has no "
                "trained model, and runs on the CPU in fp32. Stream it as it is."
            )

    def read(self, file: StoredFile) -> bytes:
        path = self.path / file.name
        if not path.is_file():
            raise InputError(f"{path}: missing, so the bundle is damaged. {REMEDY}")
        if path.resolve().parent != self.path.resolve():
            raise InputError(f"{path}: is a link to a file outside the bundle. {REMEDY}")
        check_size(path, path.stat().st_size, MAX_FILE_BYTES, REMEDY)
        data = path.read_bytes()
        if checksum(data) != file.sha256:
            raise InputError(f"{path}: damaged, its checksum is not the manifest's. {REMEDY}")
        return data

    def verify(self) -> None:
        """Check every file that the manifest lists."""
        files = [self.manifest.stored_lines, self.manifest.kernel, *self.manifest.kernel_graphs]
        files += [file for graph in self.manifest.graphs for file in graph.files]
        for file in filter(None, files):
            self.read(file)

    def stored_lines(self) -> SelfTestLines:
        file = self.manifest.stored_lines
        with (
            reporting_damage(self.path / file.name),
            np.load(io.BytesIO(self.read(file))) as arrays,
        ):
            return SelfTestLines(**arrays)

    def save_manifest(self) -> None:
        """Write it in the present format, since it has the present keys."""
        manifest = replace(self.manifest, format_version=FORMAT_VERSION)
        write_atomically(self.path / MANIFEST, to_checked_json(manifest).encode())


def open_bundle(path: Path | str) -> Bundle:
    """Read a bundle's manifest."""
    path = Path(path)
    if not (path / MANIFEST).is_file():
        if path.suffix.lower() == ".onnx":
            raise InputError(
                f"{path}: is a model, not a bundle. Make one with: edgehsi import {path} CUBE "
                "--out BUNDLE"
            )
        cause = f"has no {MANIFEST}, so it is not a bundle" if path.exists() else "no such folder"
        raise InputError(f"{path}: {cause}. Make a bundle with: edgehsi export RUN --out BUNDLE")
    return Bundle(path, read_versioned(Manifest, path / MANIFEST, FORMAT_VERSION, REMEDY))


def store(folder: Path, name: str, data: bytes) -> StoredFile:
    """Write a file into a bundle's folder, and give its entry for the manifest."""
    write_atomically(folder / name, data)
    return StoredFile(name, checksum(data))
