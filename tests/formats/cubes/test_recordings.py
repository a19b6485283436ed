"""Flights as cameras and their software save them."""

import gzip

import h5py
import numpy as np
import pytest
import scipy.io
from PIL import Image

import edgehsi
from edgehsi import InputError, open_cube
from tests.conftest import QUICK
from tests.support.scenes import WAVELENGTHS, header_text, read_map, write_envi, write_tiff

CUBE = np.arange(6 * 5 * 3, dtype=np.uint16).reshape(6, 5, 3)
NM = (450.5, 550.5, 650.5)


@pytest.fixture
def stream(bundle, tmp_path, cli):
    def run(*arguments):
        summary = cli.json("stream", bundle, *arguments, "--out", tmp_path / "map.hdr", "--force")
        return read_map(tmp_path / "map.hdr"), summary

    return run


@pytest.fixture
def split(scene, tmp_path):
    (folder := tmp_path / "flight").mkdir()
    for start, stop in ((0, 8), (8, 16), (16, 48)):
        write_envi(folder / f"raw_{start}.hdr", scene.array[start:stop], wavelengths=WAVELENGTHS)
        (folder / f"raw_{start}.img").rename(folder / f"raw_{start}")
    write_envi(folder / "darkReference.hdr", scene.array[:2])
    return folder


def test_a_flight_in_several_files_is_one(split, scene, bundle, stream, cli):
    np.testing.assert_array_equal(open_cube(split).read(5, 30), scene.array[5:30])
    whole, _ = stream(scene.cube)
    for given in ([split], [split / "raw_*.hdr"], sorted(split.glob("raw_*.hdr"))):
        np.testing.assert_array_equal(stream(*given)[0], whole)
    assert cli.json("info", split)["lines"] == 48
    scores = [cli.json("eval", bundle, cube, scene.labels)["oa"] for cube in (split, scene.cube)]
    assert scores[0] == scores[1]


def test_parts_that_are_missing_or_unlike(split, scene, caplog):
    (split / "raw_8.hdr").unlink()
    assert open_cube(split).lines == 40
    assert "missing between raw_0 and raw_16" in caplog.text
    write_envi(split / "raw_48.hdr", scene.array[:, :9])
    with pytest.raises(InputError, match=r"raw_48.*size and type"):
        open_cube(split)


def test_a_band_that_any_part_marks_is_bad(scene, tmp_path):
    for number, bad in enumerate((3, 7)):
        marks = ", ".join(str(int(band != bad)) for band in range(24))
        write_envi(tmp_path / f"line_{number}.hdr", scene.array, extra=f"bbl = {{{marks}}}")
    assert open_cube(tmp_path).metadata.bad_bands == (3, 7)


def test_a_specim_capture_names_its_references(scene, tmp_path, cli, stream):
    (capture := tmp_path / "plot" / "capture").mkdir(parents=True)
    for name in ("plot", "DARKREF_plot", "WHITEREF_plot"):
        write_envi(capture / f"{name}.hdr", scene.array[: 48 if name == "plot" else 4])
    advice = f"--dark {capture}/DARKREF_plot.hdr --white {capture}/WHITEREF_plot.hdr"
    assert advice in cli("info", capture.parent)
    assert stream(capture.parent)[0].shape == (48, 40)
    assert advice in cli.err


@pytest.mark.parametrize("axes", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
@pytest.mark.parametrize("kind", ["classic", "hdf5"])
def test_netcdf_by_the_names_of_its_axes(tmp_path, kind, axes):
    names, stored = [("y", "x", "wavelength")[n] for n in axes], CUBE.transpose(axes).astype("i2")
    if kind == "classic":
        with scipy.io.netcdf_file(tmp_path / "a.nc", "w") as file:
            for name, size in zip(names, stored.shape, strict=True):
                file.createDimension(name, size)
            file.createVariable("radiance", "h", names)[:] = stored
            file.createVariable("wavelength", "d", ["wavelength"])[:] = NM
    else:
        with h5py.File(tmp_path / "a.nc", "w") as file:
            file["site/radiance"], file["site/wavelength"] = stored, NM
            for dimension, name in zip(file["site/radiance"].dims, names, strict=True):
                dimension.label = name
    cube = open_cube(tmp_path / "a.nc")
    np.testing.assert_array_equal(cube.read(1, 4), CUBE[1:4])
    assert cube.wavelengths_nm == NM


def test_a_page_for_each_band_and_wavelengths_beside_it(tmp_path):
    first, *rest = (Image.fromarray(band) for band in CUBE.transpose(2, 0, 1))
    first.save(tmp_path / "a.tif", save_all=True, append_images=rest)
    (tmp_path / "a.hdr").write_text(header_text(CUBE, extra=f"wavelength = {{{str(NM)[1:-1]}}}"))
    cube = open_cube(tmp_path / "a.tif")
    np.testing.assert_array_equal(cube.read(), CUBE)
    assert cube.wavelengths_nm == NM


@pytest.mark.parametrize("name", ["a.img", "a.img.gz"])
def test_gzip(tmp_path, name):
    header = write_envi(tmp_path / "a.hdr", CUBE, "bsq", offset=3, extra="file compression = 1")
    data = (tmp_path / "a.img").read_bytes()
    (tmp_path / "a.img").unlink()
    (tmp_path / name).write_bytes(gzip.compress(data))
    np.testing.assert_array_equal(open_cube(header).read(), CUBE)
    (tmp_path / name).write_bytes(gzip.compress(data + bytes(2**22)))
    with pytest.raises(InputError, match="holds more than its header says"):
        open_cube(header).read()
    header.write_text(header.read_text().replace("lines = 6", "lines = 900000000"))
    with pytest.raises(InputError, match="would expand to"):
        open_cube(header)


def test_hyspex_among_other_files(tmp_path):
    header = write_envi(tmp_path / "scan.hdr", CUBE)
    (tmp_path / "scan.img").rename(tmp_path / "scan.hyspex")
    for suffix in (".gps", ".events"):
        header.with_suffix(suffix).write_text("1")
    np.testing.assert_array_equal(open_cube(header).read(), CUBE)


@pytest.mark.parametrize(
    ("name", "start", "said"),
    [
        ("a.jp2", b"", "JPEG 2000.*gdal_translate"),
        ("a.gml", b"", "ogr2ogr"),
        ("a.jpg", b"", "lossy.*PNG"),
        ("a.img", b"EHFA_HEADER_TAG", "ERDAS Imagine"),
        ("a.data", b"\x89HDF", r"HDF5.*\.h5"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, start, said):
    (tmp_path / name).write_bytes(start + bytes(40))
    with pytest.raises(InputError, match=said):
        open_cube(tmp_path / name)


@pytest.mark.parametrize(
    "text",
    [
        "wavelengths = {450.5, 550.5, 650.5}",
        "wavelength = [450.5, 550.5,\n 650.5]",
        "wavelength = [\n450.5\n550.5\n650.5\n]",
        "wavelength = {450,5, 550,5, 650,5}",
        "wavelength = {450,5; 550,5; 650,5}",
        "wavelength = {0,4505 0,5505 0,6505}",
    ],
)
def test_wavelengths_as_they_are_written(tmp_path, text):
    cube = open_cube(write_envi(tmp_path / "a.hdr", CUBE, extra=text))
    assert cube.wavelengths_nm == pytest.approx(NM)


@pytest.mark.parametrize(
    "key", ["wavelength", "bbl", "data ignore value", "reflectance scale factor", "ceiling"]
)
def test_a_bad_optional_key_is_only_warned_of(tmp_path, key, caplog):
    cube = open_cube(write_envi(tmp_path / "a.hdr", CUBE, extra=f"{key} = {{soon}}"))
    np.testing.assert_array_equal(cube.read(), CUBE)
    assert f"ignoring its '{key}'" in caplog.text


def test_a_cube_without_the_models_wavelengths_is_warned_of(scene, tmp_path, stream, cli):
    stream(write_envi(tmp_path / "bare.hdr", scene.array))
    assert "no wavelengths" in cli.err


@pytest.mark.parametrize("kind", ["envi", "geotiff"])
def test_gains_and_offsets_are_applied(scene, tmp_path, stream, kind):
    gains, offsets = 2.0 ** -(np.arange(24) % 3), -10.0 * np.arange(24)
    stored = ((scene.array - offsets) / gains).astype(np.uint16)
    if kind == "envi":
        extra = "\n".join(
            f"data {key} values = {{{', '.join(map(str, values))}}}"
            for key, values in (("gain", gains), ("offset", offsets))
        )
        path = write_envi(tmp_path / "a.hdr", stored, extra=extra)
    else:
        with write_tiff(path := tmp_path / "a.tif", stored) as dataset:
            dataset.scales, dataset.offsets = gains, offsets
    np.testing.assert_array_equal(stream(path)[0], stream(scene.cube)[0])


@pytest.mark.parametrize("fill", [0, -9999, 65535, "mask"])
def test_an_undeclared_border_is_no_data(scene, tmp_path, stream, fill):
    if fill == "mask":
        with write_tiff(path := tmp_path / "a.tif", scene.array) as dataset:
            dataset.write_mask(np.tile(np.arange(40) >= 10, (48, 1)))
    else:
        bordered = scene.array.astype(np.float32)
        bordered[:, :10] = fill
        path = write_envi(tmp_path / "a.hdr", bordered)
    labels, summary = stream(path)
    assert summary["bad_pixels"] == 480
    assert not labels[:, :10].any()
    assert (labels == scene.truth)[:, 10:].mean() > 0.9


@pytest.mark.parametrize("key", ["ceiling = 4095", "bit depth = 12"])
def test_saturation_is_the_headers(scene, tmp_path, stream, key):
    glint = scene.array.clip(0, 4000)
    glint[5:15, 5:15, 8:16] = 4095
    path = write_envi(tmp_path / "a.hdr", glint, extra=key)
    assert stream(path)[1]["bad_pixels"] == 100
    assert stream(path, "--saturation", 5000)[1]["bad_pixels"] == 0


def test_a_real_netcdf_capture_trains_and_streams(samples, tmp_path, cli):
    capture, dark, white = (samples / "netcdf" / f"{n}.nc" for n in ("capture", "black", "white"))
    counts, low, high = (open_cube(path).read().astype(float) for path in (capture, dark, white))
    reflectance = (counts - low.mean(axis=0)) / (high - low).mean(axis=0)
    colour = reflectance[..., 250:350].mean(axis=2) / reflectance[..., 50:150].mean(axis=2)
    ids = np.choose(np.digitize(colour, np.quantile(colour, [0.3, 0.7])), [1, 0, 2])
    np.save(tmp_path / "labels.npy", ids)
    (tmp_path / "r.yaml").write_text(
        f"{QUICK['linenet']}split: none\ncorrection: {{dark: {dark}, white: {white}}}"
    )
    run, bundle, out = tmp_path / "run", tmp_path / "bundle", tmp_path / "map.hdr"
    edgehsi.train(capture, tmp_path / "labels.npy", out=run, config=tmp_path / "r.yaml")
    edgehsi.export(run, bundle)
    cli("stream", bundle, capture, "--out", out, "--dark", dark, "--white", white)
    assert (read_map(out) == ids)[ids > 0].mean() > 0.9
