"""Small scenes with known answers, and ENVI files written without edgehsi."""

import numpy as np

IDS = (1, 3, 10, 11)
NAMES = {1: "Maize", 3: "Soil", 10: "Water", 11: "Road"}
BANDS = 24
WAVELENGTHS = np.linspace(420, 880, BANDS)
TYPE_CODES = {"u1": 1, "i2": 2, "i4": 3, "f4": 4, "f8": 5, "u2": 12, "u4": 13, "i8": 14, "u8": 15}
MAP_INFO = "map info = {UTM, 1, 1, 500000, 5800000, 2, 2, 33, North, WGS-84, units=Meters}"


def signatures(wavelengths=WAVELENGTHS):
    """A smooth spectrum for each class, in counts."""
    x = (np.asarray(wavelengths) - 420) / 460
    return np.array([2000 + 250 * np.sin(2.2 * k * x + k) + 900 * x for k in (1, 2, 3, 4)])


def fields(lines=48, samples=40, seed=0, noise=150.0, wavelengths=WAVELENGTHS):
    """A uint16 cube of rectangular fields, and its labels."""
    rng = np.random.default_rng(seed)
    rows, columns = np.indices((lines, samples))
    kind = (rows // 12 + 3 * (columns // 10) + seed) % 4
    cube = signatures(wavelengths)[kind] + rng.normal(0, noise, (lines, samples, len(wavelengths)))
    return cube.round().astype(np.uint16), np.array(IDS, np.uint8)[kind]


def stored(cube, interleave="bil", order="<"):
    axes = {"bil": (0, 2, 1), "bip": (0, 1, 2), "bsq": (2, 0, 1)}[interleave]
    return cube.transpose(axes).astype(cube.dtype.newbyteorder(order)).tobytes()


def header_text(cube, interleave="bil", order="<", offset=0, extra=""):
    lines, samples, bands = cube.shape
    return (
        f"ENVI\nsamples = {samples}\nlines = {lines}\nbands = {bands}\nheader offset = {offset}\n"
        f"data type = {TYPE_CODES[cube.dtype.str[1:]]}\ninterleave = {interleave}\n"
        f"byte order = {'<>'.index(order)}\n{extra}\n"
    )


def write_envi(header, cube, interleave="bil", order="<", offset=0, extra="", wavelengths=None):
    cube = np.atleast_3d(cube)
    if wavelengths is not None:
        extra += f"\nwavelength = {{{', '.join(map(str, wavelengths))}}}"
    header.write_text(header_text(cube, interleave, order, offset, extra), encoding="utf-8")
    header.with_suffix(".img").write_bytes(b"\xee" * offset + stored(cube, interleave, order))
    return header


def read_gdal(path):
    """(lines, samples, bands) as GDAL reads it."""
    import rasterio

    with rasterio.open(path.with_suffix(".img") if path.suffix == ".hdr" else path) as dataset:
        return dataset.read().transpose(1, 2, 0)


def read_map(path):
    return read_gdal(path)[..., 0]


def on_the_map(shape):
    """A shapely geometry in pixels, where MAP_INFO puts it."""
    import shapely

    return shapely.transform(shape, lambda xy: xy * (2, -2) + (500_000, 5_800_000))


def write_tiff(path, array, shift=(0, 0), size=2, crs="EPSG:32633", **profile):
    """A GeoTIFF on MAP_INFO's grid, or so many of its pixels east and south. It is left open."""
    import rasterio

    lines, samples, bands = (array := np.atleast_3d(array)).shape
    place = rasterio.Affine(size, 0, 500_000 + 2 * shift[0], 0, -size, 5_800_000 - 2 * shift[1])
    dataset = rasterio.open(
        path, "w", "GTiff", samples, lines, bands, crs, place, array.dtype, **profile
    )
    dataset.write(array.transpose(2, 0, 1))
    return dataset


def write_labelled_fields(folder):
    """Write `fields()` as cube.hdr and labels.hdr."""
    cube, truth = fields()
    names = ", ".join(NAMES.get(i, "-") for i in range(12))
    write_envi(folder / "cube.hdr", cube, wavelengths=WAVELENGTHS)
    write_envi(folder / "labels.hdr", truth, extra=f"class names = {{{names}}}")
