import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgehsi import InputError, open_cube
from tests.support.scenes import TYPE_CODES, header_text, read_gdal, stored, write_envi

CUBE = np.arange(60, dtype=np.uint16).reshape(5, 4, 3) * 300


def with_header(tmp_path, text, cube=CUBE, encoding="utf-8"):
    (tmp_path / "x.img").write_bytes(stored(cube))
    (tmp_path / "x.hdr").write_bytes(text.encode(encoding))
    return open_cube(tmp_path / "x.hdr")


def with_fields(tmp_path, extra):
    return with_header(tmp_path, header_text(CUBE, extra=extra))


@given(
    shape=st.tuples(st.integers(2, 7), st.integers(1, 6), st.integers(1, 5)),
    dtype=st.sampled_from(sorted(TYPE_CODES)),
    interleave=st.sampled_from(["bil", "bip", "bsq"]),
    order=st.sampled_from("<>"),
    offset=st.sampled_from([0, 1, 127, 100_000]),
    rows=st.tuples(st.integers(0, 7), st.integers(0, 9)),
)
def test_any_layout_reads_as_gdal_does(
    tmp_path_factory, shape, dtype, interleave, order, offset, rows
):
    array = np.random.default_rng(offset).uniform(0, 250, shape).astype(dtype)
    header = write_envi(tmp_path_factory.mktemp("envi") / "x.hdr", array, interleave, order, offset)
    cube = open_cube(header)
    assert cube.read().dtype == array.dtype
    np.testing.assert_array_equal(cube.read(*rows), array[slice(*rows)])
    np.testing.assert_array_equal(cube.read(), read_gdal(header))


@pytest.mark.parametrize(
    ("header", "data"),
    [
        ("x.hdr", "x"),
        ("x.hdr", "x.raw"),
        ("x.hdr", "x.cube"),
        ("x.bil.hdr", "x.bil"),
        ("X.HDR", "X.BIL"),
        ("x.HDR", "X.dat"),
        ("vol d'été 1.2.hdr", "vol d'été 1.2"),
        ("a [1].hdr", "a [1].img"),
    ],
)
def test_either_file_finds_the_other(tmp_path, header, data):
    (tmp_path / header).write_text(header_text(CUBE))
    (tmp_path / data).write_bytes(stored(CUBE))
    (tmp_path / header).with_suffix(".png").write_bytes(b"a preview")
    for name in (header, data):
        np.testing.assert_array_equal(open_cube(tmp_path / name).read(), CUBE)


def test_two_possible_data_files_are_listed(tmp_path):
    write_envi(tmp_path / "x.hdr", CUBE)
    (tmp_path / "x.raw").write_bytes(stored(CUBE))
    with pytest.raises(InputError, match=r"x\.img, x\.raw"):
        open_cube(tmp_path / "x.hdr")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = header_text(CUBE, extra="class names = {Maïs,\n Blé}").replace("\n", newline)
    cube = with_header(tmp_path, text, encoding=encoding)
    np.testing.assert_array_equal(cube.read(), CUBE)
    assert cube.metadata.class_names == {0: "Maïs", 1: "Blé"}


def test_a_header_as_cameras_write_it(tmp_path):
    text = (
        "ENVI\n;lines = 99\nDescription = {gain = 2, {nested}\nlines = 7}\nsensor type =\n"
        f"INTERLEAVE=BIL\n  Data   Type\t= 12\nnote = {'x' * 100_000}\nBands = 3 ; after binning\n"
        "Wavelength =\n{,\t400.5\n; a comment\n,500\t, 600,}\nclass names = {a=b, c}\n"
        "fwhm = 1,\n2, 3\nSAMPLES = 4\nlines = 5"
    )
    cube = with_header(tmp_path, text)
    np.testing.assert_array_equal(cube.read(), CUBE)
    assert cube.wavelengths_nm == (400.5, 500, 600)
    assert cube.metadata.class_names == {0: "a=b", 1: "c"}


@pytest.mark.parametrize(
    ("extra", "expected"),
    [
        ("wavelength = {0.4, 0.5, 2.1}", (400, 500, 2100)),
        ("wavelength units = nm\nwavelength = {0.4, 0.5, 2.1}", (400, 500, 2100)),
        ("wavelength units = Micrometers\nwavelength = {400, 500, 2100}", (400, 500, 2100)),
        ("wavelength = 400, 500,\n 600", (400, 500, 600)),
        ("band names = {400 nm, 500.5nm, 6e2 Nanometers}", (400, 500.5, 600)),
        ("band names = {B1 (0.4 Micrometers), B2 (0.5), 0.6}", (400, 500, 600)),
        ("band names = {Band 1, Band 2, Band 3}", None),
        ("wavelength = {1, 2, 3}", None),
        ("wavelength units = Wavenumber\nwavelength = {900, 950, 990}", None),
        ("wavelength = {400, 500}", None),
    ],
)
def test_wavelengths(tmp_path, extra, expected):
    assert with_fields(tmp_path, extra).wavelengths_nm == expected


def test_fields_about_the_values(tmp_path):
    extra = "bbl = {1.0, 0, 1}\ndata ignore value = -9999\nreflectance scale factor = 1e4"
    metadata = with_fields(tmp_path, extra).metadata
    assert (metadata.bad_bands, metadata.no_data, metadata.reflectance_scale) == ((1,), -9999, 1e4)


@pytest.mark.parametrize("interleave", ["bil", "bip", "bsq"])
def test_specim_dark_lines_are_not_ground(tmp_path, interleave):
    cube = open_cube(
        write_envi(tmp_path / "x.hdr", CUBE, interleave, extra="autodarkstartline = 3")
    )
    np.testing.assert_array_equal(cube.read(), CUBE[:3])
    np.testing.assert_array_equal(cube.dark_lines.read(), CUBE[3:])


@pytest.mark.parametrize("interleave", ["bil", "bip", "bsq"])
def test_a_short_file_reports_both_sizes_and_can_be_salvaged(tmp_path, interleave):
    header = write_envi(tmp_path / "x.hdr", CUBE, interleave)
    (tmp_path / "x.img").write_bytes(stored(CUBE, interleave)[:-3])
    with pytest.raises(InputError, match=r"has 117 bytes.*describes 120.*--whole-lines"):
        open_cube(header)
    np.testing.assert_array_equal(open_cube(header, whole_lines=True).read(), CUBE[:4])


def test_extra_bytes_pass_but_extra_lines_are_mentioned(tmp_path, caplog):
    header = write_envi(tmp_path / "x.hdr", CUBE[:3])
    (tmp_path / "x.img").write_bytes(stored(CUBE[:3]) + b"end")
    np.testing.assert_array_equal(open_cube(header).read(), CUBE[:3])
    assert not caplog.text
    (tmp_path / "x.img").write_bytes(stored(CUBE))
    assert open_cube(header).lines == 3
    assert "--whole-lines" in caplog.text
    np.testing.assert_array_equal(open_cube(header, whole_lines=True).read(), CUBE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("interleave = bil", "interleave = bilx", "'bilx' is unknown"),
        ("interleave = bil", "", "no interleave"),
        ("data type = 12", "data type = 6", "data type 6"),
        ("byte order = 0", "byte order = 2", "byte order 2"),
        ("samples = 4", "samples = 4000000000", "outside the limits"),
        ("bands = 3", "bands = 100000", "outside the limits"),
        ("bands = 3", "bands = -3", "not a count"),
        ("lines = 5", "lines = five", "not a number"),
        ("lines = 5", "lines = 5\nlines = 4", "twice"),
        ("lines = 5", "lines = 5\ndescription = {open", "never closed"),
        ("lines = 5", "lines = 5\nmajor frame offsets = {4, 0}", "not supported"),
        ("lines = 5", "lines = 5\nedgehsi format version = 2", "newer"),
        ("ENVI", "NROWS 5\nNCOLS 4", "ESRI"),
        pytest.param("ENVI", "ENVI\n" + " " * 2**24, "16 MiB", id="huge"),
    ],
)
def test_bad_headers_are_named_and_refused(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"x\.hdr.*{message}"):
        with_header(tmp_path, header_text(CUBE).replace(old, new))


def test_mutated_headers_give_a_result_or_a_clear_error(tmp_path, cli):
    extra = (
        "wavelength = {400, 500, 600}\nbbl = {1,1,0}\nclass lookup = {0,0,0}\ndata ignore value = 0"
    )
    original = write_envi(tmp_path / "x.hdr", CUBE, extra=extra).read_bytes()
    pieces = [
        b"{",
        b"}",
        b"=",
        b"\n",
        b"-",
        b"nan",
        b"inf",
        b"1e400",
        b"9" * 30,
        b"\0",
        b"\xff",
        b"",
        b"0",
    ]
    rng, statuses = random.Random(1), set()
    for _ in range(300):
        text = bytearray(original)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 4)] = rng.choice(pieces)
        (tmp_path / "x.hdr").write_bytes(text)
        found = cli.json("info", tmp_path / "x.hdr", "--pixel", "0,0", status=None)
        assert "spectrum" in found or str(tmp_path) in found["error"]
        statuses.add(cli.status)
    assert statuses == {0, 2}


def test_whole_lines_of_a_long_bsq_file_move_its_bands(tmp_path):
    header = write_envi(tmp_path / "x.hdr", CUBE[:3], "bsq")
    (tmp_path / "x.img").write_bytes(stored(CUBE, "bsq"))
    np.testing.assert_array_equal(open_cube(header, whole_lines=True).read(), CUBE)
    (tmp_path / "x.img").write_bytes(stored(CUBE, "bsq") + b"xx")
    with pytest.raises(InputError, match="unclear"):
        open_cube(header, whole_lines=True)
