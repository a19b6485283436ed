"""Tables of points, as trials, receivers and a GIS write them."""

import numpy as np
import pyproj
import pytest
import shapely

from edgehsi import InputError
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels.reading import read_shapes
from edgehsi.geo.surveyed import in_system
from tests.formats.labels import test_shapes

read = test_shapes.read
UTM = pyproj.CRS(32633)
PIXELS = np.array([[3, 5], [8, 17], [14, 11], [20, 1], [22, 15]])  # lines and samples
GRID = (PIXELS[:, ::-1] + 0.5) * (2, -2) + (500_000, 5_800_000)
STALE = GRID + np.outer([0, 0, 1, 0, 0], (6, 0))
TRIAL = np.array([[1, 1], [1, 2], [2, 1], [2, 2], [3, 1]])
BLANK = np.full((5, 2), "")


def converted(places, epsg=4326):
    return np.transpose(pyproj.Transformer.from_crs(UTM, epsg, always_xy=True).transform(*places.T))


def only(places, *rows):
    return np.where(np.isin(range(5), rows)[:, None], places.astype(str), "")


def write(path, columns):
    columns = {**columns, "class": np.array(list("abcde"))[:, None]}
    rows = np.hstack([np.asarray(each).astype(str) for each in columns.values()])
    path.write_text("\n".join(map(",".join, [columns, *rows])))
    return path


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"row,column": TRIAL, "easting,northing": GRID}, "not its column and row"),
        ({"row,column": TRIAL, "x,y": GRID}, "not its column and row"),
        ({"row,column": TRIAL, "GPS Long,GPS Lat": converted(GRID)}, "not its column and row"),
        ({"line,sample": TRIAL, "lon,lat": converted(GRID)}, "not its sample and line"),
        ({"Row,Samples": TRIAL, "lon,lat": converted(GRID)}, "not its samples and row"),
        ({"line,sample": PIXELS, "lon,lat": converted(GRID)}, ""),
        ({"lon,lat": BLANK, "easting,northing": GRID}, ""),
        ({"lon,lat": np.zeros((5, 2)), "easting,northing": GRID}, ""),
        ({"lon,lat": np.full((5, 2), "NA"), "X,Y": GRID}, ""),
        ({"lon,lat": only(converted(GRID), 0, 1), "easting,northing": only(GRID, 2, 3, 4)}, ""),
        ({"lon,lat": converted(GRID), "easting,northing": converted(GRID, 3035)}, ""),
        ({"lon,lat": converted(GRID), "easting,northing": STALE}, "6.0 m from them, at line 4"),
        ({"lon,lat": converted(GRID), "easting,northing": STALE + 9000}, "are other places"),
        ({"lon,lat": converted(STALE), "X,Y": GRID}, "x and y are used"),
        ({"lon,lat": converted(STALE), "X,Y": converted(GRID)}, "x and y are used"),
        ({"easting,northing": STALE, "X,Y": converted(GRID)}, "x and y are used"),
        ({"easting,northing": GRID, "X,Y": TRIAL}, "are other places"),
        (
            {"WKT": shapely.to_wkt(shapely.points(GRID))[:, None], "lon,lat": converted(STALE)},
            "wkt are used",
        ),
    ],
)
def test_one_rule_on_a_cube_and_on_the_ground(read, tmp_path, caplog, columns, warning):
    path = write(tmp_path / "p.csv", columns)
    np.testing.assert_array_equal(np.argwhere(read(path).ids), PIXELS)
    assert warning in caplog.text if warning else "WARNING" not in caplog.text
    surveyed = in_system(path, read_shapes(path, ReadOptions()), UTM)
    np.testing.assert_allclose(shapely.get_coordinates(surveyed), GRID, rtol=0, atol=0.01)


@pytest.mark.parametrize(
    ("places", "placed"),
    [(GRID, False), (GRID + 9000, True), (BLANK, True), (np.full((5, 2), "5 E"), True)],
)
def test_where_the_map_is_of_no_use_a_trials_numbers_are_still_no_pixels(
    read, tmp_path, caplog, places, placed
):
    path = write(tmp_path / "p.csv", {"row,column": TRIAL, "easting,northing": places})
    with pytest.raises(InputError, match=r"easting and northing.*column and row would all be"):
        read(path, placed)
    write(path, {"row,column": PIXELS, "easting,northing": places})
    np.testing.assert_array_equal(np.argwhere(read(path, placed).ids), PIXELS)
    assert "are taken as pixels" in caplog.text


@pytest.mark.parametrize(
    ("headings", "row", "outcome"),
    [
        ("Name,Description", "{n},{tree}", "any of name, description. "),
        ("Point,Code,Desc", "P{n},,{tree}", "any of point, desc. "),
        ("Name,RMS,Description,Solution status", "{n},0.01{n},{tree},FIX", "of name, description."),
        ("id,Description,Solution status,PDOP", "{n},{tree},FIX,1.{n}", None),
        ("species,Description,height", "{tree},wet,1.{n}", None),
        ("Name,Elevation", "{tree},1.{n}", None),
    ],
)
def test_a_receivers_numbers_are_not_the_classes(tmp_path, headings, row, outcome):
    trees = ["oak", "ash", "oak", "ash"]
    rows = [f"15.{n},52.{n},{row.format(n=n, tree=tree)}" for n, tree in enumerate(trees, 1)]
    (path := tmp_path / "p.csv").write_text("\n".join([f"lon,lat,{headings}", *rows]))
    if outcome:
        with pytest.raises(InputError, match=outcome):
            read_shapes(path, ReadOptions())
    else:
        assert read_shapes(path, ReadOptions()).classes == trees


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("p.csv", "1,5800004.1,500004.1,100.1,oak\n2,5800006.8,500008.1,99.2,ash", "no header row"),
        ("p.csv", "oak,15.1,52.1\nash,15.2,52.2", "no header row"),
        ("p.csv", "class,lat,lon\noak,52,1,15,1\nash,52,2,15,2", "decimal comma"),
        ("p.csv", "class,lat,lon\noak,5800004.1,500004.1", "easting and northing"),
        ("p.gpx", "<gpx/>", "ogr2ogr"),
        ("p.xlsx", "PK", "Save it as CSV"),
    ],
)
def test_the_true_cause_is_named(read, tmp_path, name, text, said):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=said):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("columns", "warning"),
    [
        ({"row,column": TRIAL, "Rechtswert,Hochwert": GRID}, "look like places on the map"),
        ({"row,column": PIXELS, "height,mass": GRID % 37}, ""),
        ({"lon,lat": converted(GRID).round(4)}, "are rounded"),
        ({"lon,lat": converted(GRID).round(6)}, ""),
        ({"easting,northing": np.char.mod("%.5E", GRID)}, "are rounded"),
    ],
)
def test_doubtful_coordinates_get_a_warning(tmp_path, caplog, columns, warning):
    read_shapes(write(tmp_path / "points.csv", columns), ReadOptions())
    warnings = [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]
    assert len(warnings) == bool(warning) and all(warning in each for each in warnings)


def test_two_pairs_under_the_same_headings_are_refused(tmp_path):
    path = write(tmp_path / "points.csv", {"x,y": GRID, "X,Y": STALE})
    with pytest.raises(InputError, match="two columns called 'x'"):
        read_shapes(path, ReadOptions())
