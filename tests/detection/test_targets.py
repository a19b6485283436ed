"""What becomes a target: radiance, blanked bands, and one spectrum of a large library."""

import numpy as np
import pytest
from spectral.io import envi

from edgehsi.formats.artefacts.bundle import open_bundle
from tests.detection.conftest import NM, TARP, write_spectra
from tests.support import scenes

FINE_NM = np.arange(350.0, 1001, 2)
FINE = np.interp(FINE_NM, NM, TARP) / 5000


@pytest.fixture
def detector(cli, tmp_path):
    camera = scenes.write_envi(tmp_path / "camera.hdr", np.ones((2, 8, 48), "u2"), wavelengths=NM)

    def make(*flags, refused=False):
        command = "detector", camera, "--out", tmp_path / "b", "--force", "--target", *flags
        if refused:
            return cli.refuses(*command)
        names = cli.json(*command)["target_units"]
        return dict(zip(names, open_bundle(tmp_path / "b").manifest.detector.targets, strict=True))

    return make


@pytest.mark.parametrize(
    "top",
    [
        "nm,Radiance",
        "nm,tarp (mW m-2 sr-1 nm-1)",
        "Wavelength,tarp\nnm,W/m2/sr/nm",
        "Wvl,Rad. (Target)",
        "Y Units: Radiance\nnm,tarp",
        "Data type: Radiance\nnm,tarp",
        "# Radiance (W/m2/sr/nm)\nnm,tarp",
    ],
)
def test_radiance_is_not_taken_for_reflectance(detector, cli, tmp_path, top):
    path = tmp_path / "t.csv"
    np.savetxt(path, np.c_[FINE_NM, FINE], delimiter=",", header=top, comments="")
    assert "is radiance" in detector(path, refused=True) and "Divide it by" in cli.err
    assert detector(path, "--target-units", "camera") and "warning" not in cli.err
    assert detector(path, "--target-units", "reflectance") and "it is radiance" in cli.err


def test_low_counts_are_not_percent(detector, tmp_path):
    found = detector(write_spectra(tmp_path / "t.csv", Counts=TARP / 30))
    np.testing.assert_allclose(found["t"], TARP / 30, rtol=1e-6)


@pytest.mark.parametrize(("fill", "scale"), [(0, 1), (-1, 100), (-9999, 1), (65_535, 100)])
def test_a_blanked_band_is_missing(detector, cli, tmp_path, fill, scale):
    def blank(first, last):
        values = np.where((first <= FINE_NM) & (last >= FINE_NM), fill, FINE * scale)
        return write_spectra(tmp_path / "t.csv", FINE_NM, tarp=values)

    np.testing.assert_allclose(detector(blank(756, 768))["tarp"], TARP / 5000, rtol=0.02)
    assert f"blanked with {fill} at 756 to 768 nm" in cli.err
    assert detector(blank(900, 1000)) and "warning" not in cli.err
    assert "--bad-bands 33-39." in detector(blank(740, 800), refused=True)
    assert detector(blank(740, 800), "--bad-bands", "33-39") and "warning" not in cli.err


@pytest.mark.parametrize("decimals", [2, 5])
def test_water_may_fall_to_zero(detector, cli, tmp_path, decimals):
    water = np.interp(FINE_NM, (550, 750), (0.06, 0)).round(decimals)
    found = detector(write_spectra(tmp_path / "t.csv", FINE_NM, water=water))
    assert found["water"][-1] == 0 and "warning" not in cli.err


def test_spectra_are_picked_by_name_from_a_large_library(detector, tmp_path):
    values = np.outer(np.linspace(0.2, 1.2, 40), FINE)
    values[0, :200] = np.nan  # another instrument's, which must not be the complaint
    names = [f"Cloth {n}: red/blue~~{n}" for n in range(40)]
    library = envi.SpectralLibrary(values, {"wavelength": FINE_NM, "spectra names": names})
    library.save(str(tmp_path / "lib"))
    path = tmp_path / "lib.sli"
    error = detector(path, refused=True)
    assert "has 40 spectra" in error and "lib.sli:Cloth 0: red/blue'" in error
    found = detector(f"{path}:cloth 39: RED/blue", "--target", f"{path}:Cloth 1: red/blue")
    assert list(found) == ["Cloth 39: red/blue", "Cloth 1: red/blue"]
    np.testing.assert_allclose(found["Cloth 39: red/blue"], 1.2 * TARP / 5000, rtol=0.02)
    assert "Choose from: Cloth 17: red/blue." in detector(f"{path}:cloth 17", refused=True)


@pytest.mark.parametrize("order", ["by spectrum", "by wavelength", "unnamed"])
def test_spectra_in_one_column_are_not_averaged(detector, tmp_path, order):
    rows = [(n, nm, v / n) for n in (1, 2) for nm, v in zip(FINE_NM, FINE, strict=True)]
    if order == "by wavelength":
        rows.sort(key=lambda row: row[1])
    names = ["", "", ""] if order == "unnamed" else ["name,", "tarp,", "tent,"]
    lines = [f"{names[0]}wavelength,reflectance", *(f"{names[n]}{nm},{v}" for n, nm, v in rows)]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    assert "several spectra in one column" in detector(tmp_path / "t.csv", refused=True)


def test_a_sample_that_was_not_divided_by_its_panel_is_no_reflectance(detector, tmp_path):
    sun = 0.8 * np.exp(-(((FINE_NM - 500) / 350) ** 2))
    lit = write_spectra(tmp_path / "t.csv", FINE_NM, Reference=sun, Sample=sun * FINE)
    assert "Divide it by the white panel's" in detector(lit, refused=True)
    divided = write_spectra(tmp_path / "t.csv", FINE_NM, Reference=sun / sun, tarp=FINE)
    assert list(detector(divided)) == ["tarp"]


@pytest.mark.parametrize("other", ["Absorbance", "log(1/R)", "CI95", "1-sigma", "RMSE", "n"])
def test_a_column_about_a_spectrum_is_no_target(detector, tmp_path, other):
    path = write_spectra(tmp_path / "t.csv", FINE_NM, tarp=FINE, **{other: 1 - FINE})
    assert list(detector(path)) == ["tarp"]
