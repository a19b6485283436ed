"""Labels drawn as shapes: in a GIS on a rectified cube, or on raw lines."""

import json

import numpy as np
import pyogrio.raw
import pytest
import shapely
from PIL import Image
from rasterio.warp import transform_geom

from edgehsi import InputError, open_cube
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels.reading import read_labels
from tests.conftest import QUICK
from tests.support.scenes import MAP_INFO, NAMES, on_the_map, write_envi

# Left, top, right and bottom, in pixels.
PLOTS = {"Maize": (2, 3, 10, 9), "Blé d'hiver": (12, 10, 18, 20)}
EXPECTED = np.zeros((24, 20), int)
EXPECTED[3:9, 2:10], EXPECTED[10:20, 12:18] = 2, 1  # names are numbered alphabetically


@pytest.fixture
def read(tmp_path):
    def read(path, placed=True, **reading):
        blank = np.zeros((24, 20, 3), np.uint8)
        cube = write_envi(tmp_path / "field.hdr", blank, extra=MAP_INFO * placed)
        return read_labels(path, open_cube(cube), ReadOptions(**reading))

    return read


def write_layer(path, shapes, crs="EPSG:32633", layer=None, **fields):
    moved = [shapely.geometry.shape(transform_geom("EPSG:32633", crs, s)) for s in shapes]
    columns = [np.array(v, object if isinstance(v[0], str) else None) for v in fields.values()]
    options = {"crs": crs, "layer": layer, "geometry_type": "Unknown"}
    pyogrio.raw.write(path, shapely.to_wkb(moved), columns, list(fields), **options)
    return path


def boxes(*corners):
    return [on_the_map(shapely.box(*each)) for each in corners]


def names(labels):
    return {c.id: c.name for c in labels.classes}


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326", "EPSG:3857", "EPSG:25832"])
@pytest.mark.parametrize("name", ["field.geojson", "plots.gpkg", "field.shp"])
def test_polygons_in_any_system(read, tmp_path, name, crs):
    fields = {"id": [7, 8], "crop": list(PLOTS), "area": [0.5, 1.5]}
    found = read(write_layer(tmp_path / name, boxes(*PLOTS.values()), crs, **fields))
    np.testing.assert_array_equal(found.ids, EXPECTED)
    assert names(found) == {1: "Blé d'hiver", 2: "Maize"}


def test_the_attribute_is_named_when_several_fit(read, tmp_path):
    path = write_layer(tmp_path / "a.gpkg", boxes(*PLOTS.values()), crop=list(PLOTS), code=[9, 4])
    with pytest.raises(InputError, match=r"crop, code.*--label-field"):
        read(path)
    with pytest.raises(InputError, match=r"no attribute 'crops'.*crop"):
        read(path, label_field="crops")
    np.testing.assert_array_equal(
        read(path, label_field="CODE").ids, np.choose(EXPECTED, [0, 4, 9])
    )


def test_a_layer_is_named_when_there_are_several(read, tmp_path):
    write_layer(tmp_path / "a.gpkg", boxes((0, 0, 5, 5)), layer="fences", kind=["wire"])
    path = write_layer(tmp_path / "a.gpkg", boxes(*PLOTS.values()), layer="plots", crop=list(PLOTS))
    with pytest.raises(InputError, match="fences, plots"):
        read(path)
    np.testing.assert_array_equal(read(f"{path}:plots").ids, EXPECTED)


def test_overlaps_holes_points_and_features_outside(read, tmp_path, caplog):
    ring = shapely.box(0, 12, 6, 18) - shapely.box(2, 14, 4, 16)
    shapes = boxes((0, 0, 6, 4), (4, 0, 10, 4), (0, 2, 3, 6), (90, 90, 95, 95))
    shapes += [on_the_map(ring), on_the_map(shapely.Point(15.7, 20.2))]
    found = read(write_layer(tmp_path / "a.geojson", shapes, kind=[1, 2, 1, 1, 3, 4]))
    expected = np.zeros((24, 20), int)
    expected[:4, :4], expected[2:6, :3], expected[:4, 6:10] = 1, 1, 2
    expected[12:18, :6], expected[14:16, 2:4], expected[20, 15] = 3, 0, 4
    np.testing.assert_array_equal(found.ids, expected)
    assert "1 of its 6 features lie outside" in caplog.text
    assert "8 pixels lie under two classes" in caplog.text


def test_shapes_that_cannot_be_placed(read, tmp_path):
    path = write_layer(tmp_path / "a.geojson", boxes((900, 900, 950, 950)), kind=[1])
    with pytest.raises(InputError, match="all its 1 features lie outside"):
        read(path)
    with pytest.raises(InputError, match="does not say where it lies"):
        read(path, placed=False)
    for name in ("b.geojson", "b.gpkg", "b.shp", "b.json", "b.xml", "b.csv"):
        (tmp_path / name).write_bytes(b"\x01junk")
        with pytest.raises(InputError, match=name):
            read(tmp_path / name)


def test_labelme(read, tmp_path):
    shapes = [
        {"label": "Maize", "shape_type": "rectangle", "points": [[10, 9], [2, 3]]},
        {"label": "Blé d'hiver", "points": [[12, 10], [18, 10], [18, 20], [12, 20]]},
    ]
    drawn = {"shapes": shapes, "imageHeight": 24, "imageWidth": 20}
    (path := tmp_path / "field.json").write_text(json.dumps(drawn))
    np.testing.assert_array_equal(read(path, placed=False).ids, EXPECTED)
    path.write_text(json.dumps(drawn | {"imageWidth": 10}))
    with pytest.raises(InputError, match="24 lines by 10 samples"):
        read(path, placed=False)


def test_envi_regions(read, tmp_path):
    regions = "".join(
        f'<Region name="{name}" color="255,{x0},0"><GeometryDef><CoordSysStr>none</CoordSysStr>'
        "<Polygon><Exterior><LinearRing><Coordinates>"
        f"{x0} {y0} {x1} {y0} {x1} {y1} {x0} {y1} {x0} {y0}"
        "</Coordinates></LinearRing></Exterior></Polygon></GeometryDef></Region>"
        for name, (x0, y0, x1, y1) in PLOTS.items()
    )
    (path := tmp_path / "a.xml").write_text(f"<RegionsOfInterest>{regions}</RegionsOfInterest>")
    found = read(path, placed=False)
    np.testing.assert_array_equal(found.ids, EXPECTED)
    assert [c.colour for c in found.classes] == [(255, 12, 0), (255, 2, 0)]
    path.write_text('<!DOCTYPE a [<!ENTITY b "c">]><RegionsOfInterest/>')
    with pytest.raises(InputError, match="entities"):
        read(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "line,sample,class\n3,5,Blé\n20,1,Soil\n",
        'sep=;\r\nClass;Sample;Line\r\n"Blé";5,0;3,0\r\n;;\r\nSoil ;1;20\r\n',
        "Row\tCol\tLabel\tNote\n3\t5\tBlé\tnear the gate\n20\t1\tSoil\n",
        "3, 5, Blé\n20, 1, Soil",
    ],
)
def test_points_as_spreadsheets_save_them(read, tmp_path, text, encoding):
    (tmp_path / "points.csv").write_bytes(text.encode(encoding))
    found = read(tmp_path / "points.csv")
    assert np.argwhere(found.ids).tolist() == [[3, 5], [20, 1]]
    assert (found.ids[3, 5], names(found)) == (1, {1: "Blé", 2: "Soil"})


def test_a_bad_cell_is_named(read, tmp_path):
    (tmp_path / "points.csv").write_text("line,sample,class\n3,5,a\n4,five,b\n")
    with pytest.raises(InputError, match="line 3: its sample is 'five'"):
        read(tmp_path / "points.csv")


@pytest.mark.usefixtures("rendered_figures")
def test_polygons_train_and_are_drawn_over_the_cube(scene, tmp_path, cli):
    cube = write_envi(tmp_path / "field.hdr", scene.array, extra=MAP_INFO)
    corners = [(x + 1, y + 1, x + 9, y + 11) for x in (0, 10, 20, 30) for y in (0, 12, 24)]
    crops = [NAMES[scene.truth[y, x]] for x, y, _, _ in corners]
    plots = write_layer(tmp_path / "field.geojson", boxes(*corners), "EPSG:4326", crop=crops)
    (tmp_path / "r.yaml").write_text(QUICK["linenet"])
    run = tmp_path / "run"
    cli("train", cube, plots, "--out", run, "--split", "none", "--config", tmp_path / "r.yaml")
    assert cli.json("eval", run, cube, scene.labels)["oa"] > 0.95  # whose numbers are others
    picture = np.array(Image.open(run / "labels.png").convert("RGB")).astype(int)
    for each in cli.json("info", run)["classes"]:  # an outline is many times its legend's patch
        assert (np.abs(picture - each["colour"]).max(axis=2) < 2).sum() > 5000


def test_one_name_however_it_is_typed(read, tmp_path):
    (tmp_path / "points.csv").write_text("1,1,Blé dur\n2,2,BLE\u0301  DUR\n3,3,Soil", "utf-8")
    assert read(tmp_path / "points.csv").ids.diagonal()[1:4].tolist() == [1, 1, 2]
