"""Writes that destroy nothing: files and folders appear whole, or not at all."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from edgehsi.errors import InputError


def protect_inputs(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse to write a file that is being read, whatever the user said."""
    for source in inputs:
        there = path.exists() and source.exists()  # a followed file may be yet to appear
        if path.samefile(source) if there else path.resolve() == source.resolve():
            raise InputError(f"{path}: is an input, and is never replaced. Choose another name.")


def refuse_overwrite(path: Path, force: bool) -> None:
    """Refuse a file that exists, unless the user said `--force`."""
    if path.exists() and not force:
        raise InputError(f"{path}: already exists. Choose another name, or add --force.")


def check_folder(path: Path, marker: str, force: bool, inputs: Iterable[object] = ()) -> None:
    """Check that a folder may be written. Even `force` replaces only one that holds `marker`.

    It is replaced whole, so it must hold none of the `inputs` that are paths.
    """
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    if not (path / marker).is_file():
        raise InputError(
            f"{path}: already exists and has no {marker}, so it is not replaced even with "
            "--force. Choose another name."
        )
    refuse_overwrite(path, force)
    for each in inputs:
        if isinstance(each, str | Path) and Path(each).resolve().is_relative_to(path.resolve()):
            raise InputError(
                f"{path}: holds the input {each}, so it is not replaced. Choose another."
            )


@contextmanager
def staged_folder(path: Path, marker: str, force: bool) -> Iterator[Path]:
    """A scratch folder that becomes `path` if the block succeeds, and vanishes if not."""
    check_folder(path, marker, force)
    path = path.resolve()
    stage = _beside(path)
    stage.mkdir(parents=True)
    try:
        yield stage
        for written in (stage, *stage.rglob("*")):
            _sync(written)
        check_folder(path, marker, force)
        old = path.rename(_beside(path)) if path.exists() else None
        stage.rename(path)
        _sync(path.parent)
        if old:
            shutil.rmtree(old)
    finally:
        shutil.rmtree(stage, ignore_errors=True)


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """A scratch file that replaces `path` in one step if the block succeeds."""
    stage = _beside(path)
    try:
        yield stage
        _sync(stage)
        stage.replace(path)
        _sync(path.parent)
    finally:
        stage.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes) -> None:
    """Write a file so that a power cut leaves the old content or the new."""
    with staged_file(path) as stage:
        stage.write_bytes(data)


def checksum(data: bytes) -> str:
    """SHA-256, in hexadecimal."""
    return hashlib.sha256(data).hexdigest()


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")


def _sync(path: Path) -> None:
    if os.name != "posix":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Whether this block has `path` to itself. The system lets go if the process is killed."""
    marker = path.with_name(f".{path.name}.lock")
    while True:
        with marker.open("ab") as file:
            if not _lock(file.fileno()):
                yield False
                return
            # Its last holder may have removed it between the opening and the locking.
            if marker.exists() and os.path.samestat(os.fstat(file.fileno()), marker.stat()):
                try:
                    yield True
                finally:
                    with suppress(OSError):
                        marker.unlink()
                return


def _lock(descriptor: int) -> bool:
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):  # a system or a disk with no locks must not stop a flight
        pass
    return True
