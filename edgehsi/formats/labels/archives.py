"""Taking the few files that are needed out of a zip archive."""

import shutil
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from edgehsi.errors import InputError
from edgehsi.files.text import check_size
from edgehsi.formats.cubes.cube import check_expansion

MAX_LAYER_BYTES = 2**28  # a layer is read whole, and takes several times its size
TOO_LARGE = "Export only the labels, around the flight."


def members_of(path: Path) -> list[PurePosixPath]:
    """The files in an archive, less the hidden ones that macOS adds."""
    check_size(path, path.stat().st_size, MAX_LAYER_BYTES, TOO_LARGE)
    with zipfile.ZipFile(path) as archive:
        names = [PurePosixPath(each.filename) for each in archive.infolist() if not each.is_dir()]
    return [name for name in names if not name.name.startswith(".")]


@contextmanager
def unpacked(path: Path, members: Mapping[str, PurePosixPath], limit: int) -> Iterator[Path]:
    """A temporary folder that holds each member under its key, and never under its own name."""
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        entries = {PurePosixPath(each.filename): each for each in archive.infolist()}
        size = sum(entries[member].file_size for member in members.values())
        check_size(path, size, limit, f"That is its size unpacked. {TOO_LARGE}")
        check_expansion(path, size)
        for name, member in members.items():
            if entries[member].flag_bits & 1:
                raise InputError(f"{path}: has a password. Unpack it.")
            with archive.open(entries[member]) as packed, Path(folder, name).open("wb") as out:
                shutil.copyfileobj(packed, out)
        try:
            yield Path(folder)
        except InputError as error:
            raise InputError(str(error).replace(folder, str(path))) from None
