"""Opening a cube of any format. A new format is one file and one line in a table here."""

from collections.abc import Callable, Sequence
from pathlib import Path

from edgehsi.errors import InputError
from edgehsi.formats import arrays, geotiff, label_pictures
from edgehsi.formats.cube import Cube, Reading, damage_reported
from edgehsi.formats.envi import headers_of, open_envi
from edgehsi.formats.foreign import refuse_foreign
from edgehsi.formats.hierarchical import hierarchical_variables
from edgehsi.formats.parts import JoinedCube, in_order, parts_in

_READERS: dict[str, Callable[[Path, Reading], Cube]] = {
    ".npy": arrays.open_npy,
    **dict.fromkeys(label_pictures.SUFFIXES, label_pictures.open_picture),
    **dict.fromkeys(geotiff.SUFFIXES, geotiff.open_geotiff),
}
_CONTAINERS = {
    ".mat": arrays.mat_variables,
    ".npz": arrays.npz_variables,
    **dict.fromkeys((".nc", ".nc4", ".h5", ".hdf5", ".he5"), hierarchical_variables),
}


def open_cube(path: Path | str, *, bands_first: bool = False, whole_lines: bool = False) -> Cube:
    """Open an ENVI, GeoTIFF, NetCDF, HDF5, MATLAB or NumPy cube.

    Args:
        path: The file. For ENVI, the header or the data; `file.mat:name` picks a variable. A
            folder, or a pattern such as `raw_*.hdr`, is one flight saved in several files.
        bands_first: The array is (bands, lines, samples), not (lines, samples, bands).
        whole_lines: Take the whole lines that an ENVI file has, whatever its header says.

    Returns:
        A cube with `lines`, `samples`, `bands`, `shape`, `dtype`, `wavelengths_nm`, and
        `read(start, stop)`, which gives stored values as (lines, samples, bands).
    """
    return open_raster(path, Reading(bands_first, whole_lines))


def is_described(path: Path) -> bool:
    """Whether a file says what it holds, by its format or by a header beside it."""
    return path.suffix.lower() in {".hdr", *_READERS, *_CONTAINERS} or bool(headers_of(path))


def open_parts(name: Path, paths: Sequence[Path], reading: Reading) -> Cube:
    """Several files as one flight, in the order of their numbers."""
    parts = {(cube := open_raster(path, reading)).path: cube for path in in_order(paths)}
    return JoinedCube(name, list(parts.values())) if len(parts) > 1 else cube


def open_raster(path: Path | str, reading: Reading, labels: bool = False) -> Cube:
    """Open a cube, or with `labels` the raster that holds a label map."""
    path, name = Path(path), None
    stem, colon, variable = str(path).rpartition(":")
    if colon and not path.exists() and Path(stem).suffix.lower() in _CONTAINERS:
        path, name = Path(stem), variable
    if path.is_dir() and not labels:
        return open_parts(path, parts_in(path), reading)
    if "*" in path.name and not path.exists() and (matches := list(path.parent.glob(path.name))):
        return open_parts(path, matches, reading)
    if not path.is_file():
        cause = "is not a file" if path.exists() else "no such file"
        raise InputError(f"{path}: {cause}. Check the path.")
    suffix = path.suffix.lower()
    if suffix not in _READERS and suffix not in _CONTAINERS:
        refuse_foreign(path, is_described(path))
        return open_envi(path, reading)
    with damage_reported(path):
        if suffix in _CONTAINERS:
            return arrays.open_variable(path, _CONTAINERS[suffix](path), name, reading, labels)
        return _READERS[suffix](path, reading)
