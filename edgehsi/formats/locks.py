"""Keeping two processes from writing the same output."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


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
