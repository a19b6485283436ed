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
        ("", "holds no spectra"),
        ("0.1\n0.2\n0.3\n0.4", "holds no spectra"),
        ("nm,a\n400,.1\n450,oops\n500,.2\n600,.3", "450 oops"),
        ("nm,a,nm,b\n400,.1,410,.2\n500,.1,510,.2\n600,.1,610,.2", "which columns"),
        ("nm,a,b\n400,.1\n500,.1,.2,.3\n600,.1,.2", "headings"),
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
