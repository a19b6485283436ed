"""Layers and tables as people have them: other encodings, blanks, bad features, archives."""

import json
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from rasterio.warp import transform_geom

from edgehsi import InputError
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels.reading import read_shapes
from edgehsi.formats.labels.shapes import Coordinates
from tests.formats.labels import test_shapes
from tests.formats.labels.test_shapes import EXPECTED, PLOTS, boxes, names, write_layer
from tests.support.scenes import on_the_map

read = test_shapes.read
TWO = boxes(*PLOTS.values())
RINGS = [
    [list(xy) for xy in transform_geom("EPSG:32633", "EPSG:4326", box)["coordinates"][0]]
    for box in TWO
]


def shapefile(path, classes, encoding, cpg=None):
    column = [np.array(classes, object)]
    options = {"crs": "EPSG:32633", "geometry_type": "Polygon", "encoding": encoding}
    pyogrio.raw.write(path, shapely.to_wkb(TWO), column, ["crop"], **options)
    path.with_suffix(".cpg").unlink(missing_ok=True)
    if cpg:
        path.with_suffix(".cpg").write_text(cpg)
    return path


@pytest.mark.parametrize(
    ("classes", "encoding", "cpg", "warning"),
    [
        (["林", "枝"], "UTF-8", None, ""),
        (["Blé", "Maïs"], "UTF-8", "UTF-8", ""),
        (["Blé", "Maïs"], "UTF-8", "1252", "declares 1252"),
        (["Blé", "Œillet"], "CP1252", None, ".cpg"),
        (["Blé", "Maïs"], "CP1252", "UTF-8", ".cpg"),
        (["Blé", "Maïs"], "CP1252", "nonsense", ".cpg"),
        (["овёс", "рожь"], "CP1251", "1251", ""),
        (["小麦", "玉米"], "GBK", "GBK", ""),
    ],
)
def test_a_shapefile_in_any_encoding(read, tmp_path, caplog, classes, encoding, cpg, warning):
    found = read(shapefile(tmp_path / "a.shp", classes, encoding, cpg))
    assert list(names(found).values()) == classes
    assert warning in caplog.text if warning else "WARNING" not in caplog.text


@pytest.mark.parametrize("pair", [("Oak", "OAK"), ("m2", "m²"), ("a b", "a\u200cb"), ("01", "1")])
def test_two_names_never_merge_in_silence(read, tmp_path, caplog, pair):
    assert len(read(write_layer(tmp_path / "a.gpkg", TWO, crop=pair)).classes) == 1
    assert "taking as one class" in caplog.text


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (["1,200", "1"], ["Class 1", "Class 1200"]),
        (["1.000", "1"], ["Class 1", "Class 1000"]),
        (["1 000", "2'000"], ["Class 1000", "Class 2000"]),
        (["1.000", "2.000"], ["Class 1", "Class 2"]),
        (["1_1", "11"], ["Class 11", "1_1"]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
    ],
)
def test_classes_that_look_like_numbers(read, tmp_path, cells, wanted):
    found = read(write_layer(tmp_path / "a.gpkg", TWO, crop=cells))
    assert list(names(found).values()) == wanted


def test_a_line_with_a_thousands_separator_is_not_cut_short(tmp_path):
    (path := tmp_path / "a.csv").write_text('line,sample,class\n"1,200",5,a\n900,6,b\n')
    with pytest.raises(InputError, match=r"line 2.*thousands"):
        read_shapes(path, ReadOptions())
    path.write_text("line,sample,class\n1 200,5,a\n900,6,b\n")
    assert read_shapes(path, ReadOptions()).shapes[0].y == 1200.5


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson"])
def test_a_blank_class_leaves_the_others_alone(read, tmp_path, caplog, name):
    shapes, codes = shapely.to_wkb([*TWO, *TWO[:1]]), np.array([110_000, 120_000, 0])
    options = {"crs": "EPSG:32633", "geometry_type": "Polygon", "field_mask": [codes == 0]}
    pyogrio.raw.write(tmp_path / name, shapes, [codes], ["code"], **options)
    assert names(read(tmp_path / name)) == {1: "110000", 2: "120000"}
    assert "no class: feature 3" in caplog.text


def feature(crop, coordinates, kind="Polygon"):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": {"class": crop}, "geometry": geometry}


def collection(path, *features):
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


MAIZE, WHEAT = (feature(crop, [ring]) for crop, ring in zip(PLOTS, RINGS, strict=True))


@pytest.mark.parametrize(
    "maize",
    [
        feature("Maize", [RINGS[0][:-1]]),
        feature("Maize", RINGS[0]),
        feature("Maize", [RINGS[0], RINGS[0][:2]]),
        feature("Maize", [RINGS[0]], "multipolygon"),
        feature("Maize", [[[str(x), y, 0] for x, y in RINGS[0]]], "POLYGON"),
        {"Type": "feature", "Properties": {"Class": "Maize"}, "Geometry": MAIZE["geometry"]},
        MAIZE | {"properties": {"class": "Maize", "type": "link"}},
    ],
)
def test_a_feature_is_mended(read, tmp_path, caplog, maize):
    found = read(collection(tmp_path / "a.geojson", WHEAT, maize))
    np.testing.assert_array_equal(found.ids, EXPECTED)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    "bad",
    [
        feature("Maize", [RINGS[0][:2]]),
        feature("Maize", [[*RINGS[0][:2], RINGS[0][0], RINGS[0][0]]]),
        feature("Maize", []),
        feature("Maize", [15, 200], "Point"),
        feature("Maize", [15, None], "Point"),
        feature("Maize", [RINGS[0]], "Circle"),
        MAIZE | {"geometry": None},
    ],
)
def test_or_else_it_is_named(read, tmp_path, caplog, bad):
    found = read(collection(tmp_path / "a.geojson", WHEAT, bad, MAIZE))
    np.testing.assert_array_equal(found.ids, EXPECTED)
    assert "no shape that can be used: feature 2 (Maize)" in caplog.text


def test_geojson_edited_by_hand(read, tmp_path):
    features = json.dumps([MAIZE, WHEAT | {"id": "a//b,]"}])[:-1]
    (path := tmp_path / "a.geojson").write_text(f'// plots\n{{"features": {features},],}}')
    np.testing.assert_array_equal(read(path).ids, EXPECTED)


def test_an_unclosed_ring_in_a_geopackage(read, tmp_path):
    whole = shapely.to_wkb(TWO)
    unclosed = whole[0][:9] + (4).to_bytes(4, "little") + whole[0][13:-16]
    shapes, column = np.array([unclosed, whole[1]], object), [np.array(list(PLOTS), object)]
    options = {"crs": "EPSG:32633", "geometry_type": "Polygon"}
    pyogrio.raw.write(tmp_path / "a.gpkg", shapes, column, ["crop"], **options)
    np.testing.assert_array_equal(read(tmp_path / "a.gpkg").ids, EXPECTED)


@pytest.mark.parametrize("srs_id", [-1, 0])
def test_a_geopackage_with_no_system_is_in_the_cubes(read, tmp_path, srs_id):
    path = write_layer(tmp_path / "a.gpkg", TWO, crop=list(PLOTS))
    with closing(sqlite3.connect(path)) as database, database:
        for table in ("gpkg_contents", "gpkg_geometry_columns"):
            database.execute(f"UPDATE {table} SET srs_id = {srs_id}")
    np.testing.assert_array_equal(read(path).ids, EXPECTED)


def test_so_is_geojson_that_cannot_be_in_degrees(read, tmp_path):
    features = [feature(c, [list(b.exterior.coords)]) for c, b in zip(PLOTS, TWO, strict=True)]
    np.testing.assert_array_equal(read(collection(tmp_path / "a.json", *features)).ids, EXPECTED)


@pytest.mark.parametrize(
    ("header", "epsg", "beside"),
    [
        ("X,Y", 4326, False),
        ("X,Y", 32633, False),
        ("X,Y", 3857, True),
        ("Longitude (deg),Latitude (deg)", 4326, False),
        ("Easting,Northing", 32633, False),
    ],
)
def test_points_on_the_map(read, tmp_path, header, epsg, beside):
    convert = pyproj.Transformer.from_crs(32633, epsg, always_xy=True).transform
    points = [convert(*on_the_map(shapely.Point(xy)).coords[0]) for xy in ((5.5, 3.5), (1.5, 20.5))]
    rows = [f"{x},{y},{crop}" for (x, y), crop in zip(points, "ab", strict=True)]
    (path := tmp_path / "a.csv").write_text("\n".join([f"{header},class", *rows]))
    if beside:
        path.with_suffix(".prj").write_text(pyproj.CRS(epsg).to_wkt("WKT1_ESRI"))
    assert np.argwhere(read(path).ids).tolist() == [[3, 5], [20, 1]]
    with pytest.raises(InputError, match=r"is in map coordinates, but .* does not say where"):
        read(path, placed=False)


@pytest.mark.parametrize("placed", [False, True])
def test_x_and_y_are_still_pixels_where_only_those_fit(read, tmp_path, placed):
    (path := tmp_path / "a.csv").write_text("x,y,class\n5,3,a\n1.25,20.5,b")
    assert np.argwhere(read(path, placed).ids).tolist() == [[3, 5], [20, 1]]


def test_a_zipped_shapefile(read, tmp_path):
    write_layer(tmp_path / "plots.shp", TWO, "EPSG:4326", crop=list(PLOTS))
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        for part in tmp_path.glob("plots.*"):
            archive.write(part, f"../survey/plots{part.suffix.upper()}")
        archive.writestr("__MACOSX/survey/._plots.shp", "")
    np.testing.assert_array_equal(read(path).ids, EXPECTED)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("roads.shp", "")
    with pytest.raises(InputError, match="layers plots, roads"):
        read(path)
    assert names(read(f"{path}:plots")) == {1: "Blé d'hiver", 2: "Maize"}


@pytest.mark.parametrize(("name", "driver"), [("a.kml", "KML"), ("a.kmz", "LIBKML")])
@pytest.mark.parametrize("field", ["Name", "crop"])
def test_kml_as_gdal_writes_it(read, tmp_path, caplog, name, driver, field):
    shapes = shapely.to_wkb([shapely.Polygon(ring) for ring in RINGS])
    options = {"crs": "EPSG:4326", "geometry_type": "Polygon", "driver": driver}
    pyogrio.raw.write(tmp_path / name, shapes, [np.array(list(PLOTS), object)], [field], **options)
    np.testing.assert_array_equal(read(tmp_path / name).ids, EXPECTED)
    assert "WARNING" not in caplog.text


def test_kml_in_folders_with_a_link(read, tmp_path, caplog):
    folders = "".join(
        f"<Folder><name>{crop}</name><Placemark><name>Untitled</name><Polygon><outerBoundaryIs>"
        f"<LinearRing><coordinates>{' '.join(f'{x}, {y},0' for x, y in ring)}</coordinates>"
        "</LinearRing></outerBoundaryIs></Polygon></Placemark></Folder>"
        for crop, ring in zip(PLOTS, RINGS, strict=True)
    )
    link = "<NetworkLink><Link><href>a.kml</href></Link></NetworkLink>"
    (path := tmp_path / "a.kml").write_text(f"<kml><Document>{folders}{link}</Document></kml>")
    with pytest.raises(InputError, match="any of name, folder"):
        read(path)
    np.testing.assert_array_equal(read(path, label_field="folder").ids, EXPECTED)
    assert "not followed" in caplog.text


def test_no_other_file_is_read(read, tmp_path):
    linked = {"features": [MAIZE], "crs": {"type": "link", "properties": {"href": "a.prj"}}}
    (tmp_path / "a.geojson").write_text(json.dumps(linked))
    with pytest.raises(InputError, match="a link is not followed"):
        read(tmp_path / "a.geojson")
    path = write_layer(tmp_path / "a.gpkg", TWO, crop=list(PLOTS))
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("PRAGMA writable_schema = ON")
        table = "CREATE VIRTUAL TABLE v USING VirtualOGR('a.geojson')"
        database.execute("INSERT INTO sqlite_master VALUES ('table', 'v', 'v', 0, ?)", [table])
    with pytest.raises(InputError, match="could read other files"):
        read(path)


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "shp", "zip", "kml", "kmz", "xml", "csv"])
def test_an_oversized_file_is_refused(tmp_path, suffix):
    with (path := tmp_path / f"a.{suffix}").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(InputError, match="larger than"):
        read_shapes(path, ReadOptions())


def test_an_archive_is_held_to_the_same_limit(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.kmz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("doc.kml", bytes(2**24 + 1))
    with pytest.raises(InputError, match="larger than 16 MiB"):
        read_shapes(path, ReadOptions())


def test_shapes_are_read_with_no_cube(tmp_path):
    found = read_shapes(write_layer(tmp_path / "a.gpkg", TWO, crop=list(PLOTS)), ReadOptions())
    assert (found.shapes, found.classes) == (TWO, list(PLOTS))
    assert (found.crs, found.coordinates) == ("EPSG:32633", Coordinates.LAYER)


@pytest.mark.parametrize(("other", "wanted"), [("3", ["Class 3"]), ("Oak", ["NA", "Oak"])])
def test_a_word_for_a_missing_number_is_no_class(read, tmp_path, caplog, other, wanted):
    found = read(write_layer(tmp_path / "a.gpkg", TWO, crop=["NA", other]))
    assert list(names(found).values()) == wanted
    assert ("with no class: feature 1 (NA)" in caplog.text) == (other == "3")


def test_one_odd_number_does_not_make_another_attribute_the_class(read, tmp_path):
    path = write_layer(tmp_path / "a.gpkg", TWO, **{"class": [1.5, 2], "surveyor": ["Al", "Bo"]})
    assert sorted(names(read(path)).values()) == ["1.5", "Class 2"]


def test_other_kinds_of_json(read, tmp_path):
    path = write_layer(tmp_path / "a.geojsonl", TWO, "EPSG:4326", crop=list(PLOTS))
    assert sorted(names(read(path)).values()) == sorted(PLOTS)
    esri = {"features": [{"attributes": {"class": 1}, "geometry": {"rings": RINGS[:1]}}]}
    (tmp_path / "b.json").write_text(json.dumps(esri))
    with pytest.raises(InputError, match=r"Esri's JSON.*ogr2ogr"):
        read(tmp_path / "b.json")
