"""Every kind of table agrees about titles, comments, units, missing values and footers."""

import itertools

import numpy as np
import pytest

from edgehsi.errors import InputError
from edgehsi.files.tables import read_long_table, read_table
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.cubes.wavelength_file import read_wavelength_file
from edgehsi.formats.labels.reading import read_shapes
from edgehsi.formats.spectra import read_spectra
from edgehsi.geo.navigation.pose_table import PoseTable

NUMBERS = [450.5, 550.5, 650.5, 750.5]
# Each kind's headings and units, and how it gives back the first column.
KINDS = {
    "spectra": ("Wavelength tarp tent", "nm % %", lambda path: read_spectra(path).wavelengths_nm),
    "centres": ("Wavelength fwhm gain", "(nm) (nm) -", lambda path: read_wavelength_file(path, 4)),
    "points": (
        "easting northing class",
        "m m -",
        lambda path: [point.x for point in read_shapes(path, ReadOptions()).shapes],
    ),
    "poses": (
        "time roll_deg yaw_deg",
        "[s] [deg] [deg]",
        lambda path: next(read_long_table(path)).numbers("time"),
    ),
}


@pytest.mark.parametrize("separator", ",;\t ")
@pytest.mark.parametrize("kind", KINDS)
def test_what_is_no_row(tmp_path, kind, separator):
    headings, units, read = KINDS[kind]
    path = tmp_path / "t.csv"
    footers = "", "End of data\n", "Mean 600.5 7\n", "(4 rows)\n", "Scans: 10\n>>>End<<<\n"
    for title, unit_row, mark, footer in itertools.product(
        ("", "North-field\n"), ("", units), ("", "#", "% ", "//"), footers
    ):
        rows = [f"{number} 7 3" for number in NUMBERS]
        if mark:
            for place in (4, 2, 0):
                rows.insert(place, f"{mark}{400 + place} 9 9")
        text = "\n".join(filter(None, [headings, unit_row, *rows])).replace(" ", separator)
        footer = footer.replace(" ", separator) if "Mean" in footer else footer
        path.write_text(f"{title}{text}\n{footer}")
        assert list(read(path)) == NUMBERS, path.read_text()


@pytest.mark.parametrize("missing", ["NA", "#N/A", "N/A", "NULL", "NaN", ""])
def test_a_missing_value_is_a_blank_in_any_row(tmp_path, missing):
    (path := tmp_path / "t.csv").write_text(f"a,b\n{missing},{missing}\n1,{missing}\n2,5\n3,6\n")
    table = read_table(path)
    np.testing.assert_array_equal(table.numbers("b")[-3:], [np.nan, 5, 6])


@pytest.mark.parametrize("last", ["4,five,b", "four,5,b", "47°51'N,9°0'E,b", "none\n4,5,b"])
def test_a_mistyped_row_is_no_footer(tmp_path, last):
    (path := tmp_path / "t.csv").write_text(f"y,x,class\n1,2,a\n2,3,a\n3,4,a\n{last}\n")
    with pytest.raises(InputError, match=r"line 5.*not a number"):
        read_shapes(path, ReadOptions())


def test_a_named_point_may_come_first_or_last_among_numbered_ones(tmp_path):
    rows = "".join(f"{name},2.5,3.5,1\n" for name in ("base", 1, 2, 3, "P9"))
    (path := tmp_path / "t.csv").write_text(f"name,x,y,class\n{rows}")
    assert read_table(path).columns["name"] == ["base", "1", "2", "3", "P9"]


@pytest.mark.parametrize(
    "text", ["nm\n{}End\n", "Wavelength\nnm\n{}", "Wavelength\n(nm)\n% 400\n{}", "// 400\n{}"]
)
@pytest.mark.parametrize("mark", ".,")
def test_one_column(tmp_path, text, mark):
    rows = "".join(f"{number}\n" for number in NUMBERS).replace(".", mark)
    (path := tmp_path / "t.txt").write_text(text.format(rows))
    assert list(read_wavelength_file(path, 4)) == NUMBERS


@pytest.mark.parametrize("units", ["-,deg,deg,m,rad,rad,rad", "-,deg,deg,[ft],deg,deg,deg"])
def test_a_row_of_units_must_not_contradict_the_headings_of_poses(tmp_path, units):
    heading = "line,latitude_deg,longitude_deg,altitude_m,roll_deg,pitch_deg,yaw_deg"
    rows = [f"{line},47.39,8.53,500,0.1,0.05,0.0" for line in range(5)]
    (tmp_path / "nav.csv").write_text("\n".join([heading, units, *rows, ""]))
    with pytest.raises(InputError, match="Convert angles to degrees"):
        PoseTable(tmp_path / "nav.csv")
