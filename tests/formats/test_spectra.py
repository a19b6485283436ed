import numpy as np
import pytest
from spectral.io import envi

from edgehsi.errors import InputError
from edgehsi.formats.spectra import read_spectra

ONE, TWO = [[0.1, 0.25, 0.3]], [[0.1, 0.25, 0.3], [0.5, 0.6, 0.7]]
NAMES = ("Blue tarp", "Röd")


@pytest.mark.parametrize(
    ("text", "names", "values"),
    [
        ("nm,Blue tarp,Röd\n400,.1,.5\n500.5,.25,.6\n600,.3,.7\n", NAMES, TWO),
        ("sep=;\nλ;Blue tarp;Röd\n400;0,1;0,5\n500,5;0,25;0,6\n600;0,3;0,7\n;;\n", NAMES, TWO),
        (",Wavelength,Blue tarp,Röd\n0,400,.1,.5\n1,500.5,.25,.6\n2,600,.3,.7", NAMES, TWO),
        ("name,400,500.5,600\nBlue tarp,.1,.25,.3\nRöd,.5,.6,.7", NAMES, TWO),
        (",400,500.5,600\nBlue tarp,.1,.25,.3\nRöd,.5,.6,.7", NAMES, TWO),
        ("0.4 0.1\n0.5005   0.25\n0.6 0.3", ("leaf",), ONE),
        ("400 0,1\n500,5 0,25\n600 0,3", ("leaf",), ONE),
        ("400,.1,.5,\n500.5,.25,.6,\n600,.3,.7,", ("leaf 1", "leaf 2"), TWO),
        ("Wavelength,Reflectance\n400,.1\n500.5,.25\n600,.3", ("leaf",), ONE),
        (
            'Lens: 1", wide\nScans: 10\n>>>Begin<<<\n400\t.1\n500.5\t.25\n600\t.3\n>>>End<<<',
            ("leaf",),
            ONE,
        ),
        (
            "Data:\nWvl\tRad. (Ref.)\tReflect. %\n400\t9\t10\n500.5\t9\t25\n600\t9\t30",
            ("leaf",),
            ONE,
        ),
        ("nm;a\n400;10,0%\n500,5;25 %\n600;30%", ("a",), ONE),
        ("Wavelength,a\nnm,%\n400,10\n500.5,25\n600,30", ("a",), ONE),
        (",id,day,X400,X500.5,X600\n1,a,3 May,.1,.25,.3", ("a",), ONE),
        ("Plot\nColumn 1: Wavelength\nColumn 2: a~~2\n400 .1\n500.5 .25\n600 .3", ("a",), ONE),
        ("/*** Spectra Vista\ndata=\n400 9 8 10\n500.5 9 8 25\n600 9 8 30", ("leaf",), ONE),
        ("nm,a\n400,.1\n500.5,-1.23e34\n600,", ("a",), [[0.1, np.nan, np.nan]]),
        ("# by Ann\n400,.1\n500.5,.25\n600,.3", ("leaf",), ONE),
        ("a,nm\n.1,400\n.25,500.5\n.3,600", ("a",), ONE),
        ("12 May 2024\nnm 7 8\n400 .1 .5\n500.5 .25 .6\n600 .3 .7", ("7", "8"), TWO),
        ("nm,a\n400,NA\n500.5,#N/A\n600,.3", ("a",), [[np.nan, np.nan, 0.3]]),
        ("nm,a\n400,#DIV/0!\n500.5,.25\n600,-Inf", ("a",), [[np.nan, 0.25, np.nan]]),
        ("400,500.5,600,class\n.1,.25,.3,Blue tarp\n.5,.6,.7,Röd", NAMES, TWO),
        ("name,400,500.5,600,\nBlue tarp,.1,.25,.3,\nRöd,.5,.6,.7,", NAMES, TWO),
        ("# name,400,500.5,600\nBlue tarp,.1,.25,.3\n# old,.3,.2,.1\nRöd,.5,.6,.7", NAMES, TWO),
        ("Site,North\nnm,101,102\n400,.1,.5\n500.5,.25,.6\n600,.3,.7", ("101", "102"), TWO),
        ("By\tAnn\nScans\t9\nData\n400\t.1\n500.5\t.25\n600\t.3\nNDVI\t.5", ("leaf",), ONE),
        ("Key: 1\n" * 500 + "400 .1\n500.5 .25\n600 .3", ("leaf",), ONE),
        ("Column 1: nm\nColumn 2: a~~2##0,9,0\n400 .1\n500.5 .25\n600 .3", ("a",), ONE),
        ("nm\ta##255,0,0\n400\t.1\n500.5\t.25\n600\t.3", ("a",), ONE),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables_as_they_are_saved(tmp_path, text, names, values, encoding):
    (path := tmp_path / "leaf.csv").write_text(text, encoding, newline="\r\n")
    spectra = read_spectra(path)
    assert (spectra.names, spectra.wavelengths_nm) == (names, (400, 500.5, 600))
    np.testing.assert_allclose(spectra.values / (spectra.reflectance_scale or 1), values)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "has no rows"),
        ("0.1\n0.2\n0.3\n0.4", "values, but no wavelengths"),
        ("nm,a\n400,.1\n450,oops\n500,.2\n600,.3", "line 3: its a is 'oops'"),
        ("nm,a,nm,b\n400,.1,410,.2\n500,.1,510,.2\n600,.1,610,.2", "which columns"),
        ("nm,a,b\n400,.1\n500,.1,.2,.3\n600,.1,.2", "headings"),
        ("nm,a\n400,0,1\n500,0,2\n600,0,3", "2 headings for 3 columns"),
        ("Record=100: Tarp  ASDFRa AREF\n 6.1e-02\n 6.2e-02\n 6.3e-02", "but no wavelengths"),
        ("nm,Dark,Reference\n400,9,900\n500,9,900\n600,9,900", "no column is a target"),
        ("as7\0\0\1", "binary .asd"),
    ],
)
def test_what_is_no_table_of_spectra(tmp_path, text, said):
    (path := tmp_path / "leaf.csv").write_text(text)
    with pytest.raises(InputError, match=said):
        read_spectra(path)


def test_a_library_that_spectral_python_wrote(tmp_path):
    header = {"wavelength": [0.4, 0.5, 0.6], "spectra names": ["Blue tarp", "Roof"]}
    envi.SpectralLibrary(np.array(TWO), header).save(str(tmp_path / "library"))
    for name in "library.sli", "library.hdr":
        spectra = read_spectra(tmp_path / name)
        assert (spectra.names, spectra.wavelengths_nm) == (("Blue tarp", "Roof"), (400, 500, 600))
        np.testing.assert_allclose(spectra.values, TWO, rtol=1e-6)
    (tmp_path / "library.sli").write_bytes(b"short")
    with pytest.raises(InputError, match="shorter"):
        read_spectra(tmp_path / "library.sli")


@pytest.mark.parametrize(
    ("headings", "kept"),
    [
        ("Norm. DN (Ref.)|Norm. DN (Target)|Reflect. [1.0]", {"leaf": 2}),
        ("Rad. (Ref.)|Rad. (Target)|Tgt./Ref. %", {"leaf": 2}),
        ("Irrad. (Ref.)|Irrad. (Target)|-log Reflect.|Reflect. %", {"leaf": 3}),
        ("Sample|Dark|Reference|Reflectance", {"leaf": 3}),
        ("Reflectance|White reference|Dark current|Raw counts|Intensity", {"leaf": 0}),
        ("Radiance (W/m2/sr/nm)|Reflectance factor", {"leaf": 1}),
        ("Dark|Reference|Sample", {"Sample": 2}),
        ("Panel counts|Dark counts|Target counts", {"leaf": 2}),
        ("tarp radiance|tarp", {"tarp": 1}),
        ("Dark1|Calibration panel|Raw spectrum|Absorbance|Relative reflectance|n", {"leaf": 4}),
        ("White reference|Dark|tarp|+/-", {"tarp": 2}),
        ("Reflectance|tent", {"leaf 1": 0, "tent": 1}),
        ("Mean|SD", {"leaf": 0}),
        ("Reflectance|Std. Dev.", {"leaf": 0}),
        ("Reflectance|Standard error|Reflectance SD", {"leaf": 0}),
        ("Min|Mean-StdDev|Mean|Mean+StdDev|Max", {"leaf": 2}),
        ("tarp|tarp_sd|tent|tentStdev", {"tarp": 0, "tent": 2}),
        ("tarp_mean|tarp_se", {"tarp_mean": 0}),
        ("white|dark|grey", {"white": 0, "dark": 1, "grey": 2}),
        ("dark soil|solar panel|raw sienna", {"dark soil": 0, "solar panel": 1, "raw sienna": 2}),
        ("Wheat cv. Apache|SE corner|Wheat", {"Wheat cv. Apache": 0, "SE corner": 1, "Wheat": 2}),
        ("Sample 1|Sample 2|小麦|y", {"Sample 1": 0, "Sample 2": 1, "小麦": 2, "leaf 4": 3}),
    ],
)
def test_columns_are_chosen_by_their_headings(tmp_path, headings, kept):
    levels = [0.1 * (n + 1) for n in range(headings.count("|") + 1)]
    rows = [["Wvl", *headings.split("|")], *([nm, *levels] for nm in (400, 500, 600))]
    for table in rows, zip(*rows, strict=True):
        text = "\n".join("\t".join(map(str, row)) for row in table)
        (path := tmp_path / "leaf.txt").write_text(text, "utf-8")
        spectra = read_spectra(path)
        found = dict(zip(spectra.names, spectra.values[:, 0], strict=True))
        assert found == {name: levels[n] for name, n in kept.items()}


def test_a_panel_is_told_from_a_white_sheet_by_its_values(tmp_path):
    (path := tmp_path / "t.csv").write_text("nm,panel,tarp\n400,.99,.1\n500,.99,.2\n600,.99,.3")
    assert read_spectra(path).names == ("tarp",)
    assert read_spectra(tmp_path / "t.csv:Panel").values.tolist() == [[0.99] * 3]


def test_a_cube_of_one_pixel(tmp_path):
    about = {"wavelength": [400, 500, 600], "reflectance scale factor": 10_000, "bbl": [1, 0, 1]}
    pixel = np.uint16([[[1000, 7, 3000]]])
    envi.save_image(str(tmp_path / "tarp.spec.hdr"), pixel, metadata=about, ext="")
    for name in "tarp.spec", "tarp.spec.hdr":
        spectra = read_spectra(tmp_path / name)
        assert (spectra.names, spectra.wavelengths_nm) == (("tarp",), (400, 500, 600))
        np.testing.assert_allclose(spectra.values / spectra.reflectance_scale, [[0.1, np.nan, 0.3]])
