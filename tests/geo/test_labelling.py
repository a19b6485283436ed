import json
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import rasterio
import shapely
from shapely import affinity

from tests.support import surveys
from tests.support.scenes import read_map, write_envi

CAMERA = ("--fov", 36.5)
FLAT = (*CAMERA, "--ground", 0)
# In metres east and north of the site, in the order of their names.
PLOTS = {
    "Barley": affinity.rotate(shapely.box(-7, -9, -1, -3), 20),
    "Clover": shapely.Point(4, 5).buffer(4).difference(shapely.Point(4, 5).buffer(1.5)),
    "Oats": shapely.Polygon([(-6, 1), (-2, 0), (-3, 3), (-1, 6), (-5, 5)]),
}


def write_shapes(path, shapes):
    def in_degrees(east, north):
        return surveys.degrees(east, north)[::-1]

    features = [
        {
            "type": "Feature",
            "properties": {"crop": name},
            "geometry": shapely.transform(shape, in_degrees, interleaved=False).__geo_interface__,
        }
        for name, shape in shapes
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def truth_of(shapes, east, north):
    return sum(n * shapely.contains_xy(each, east, north) for n, each in enumerate(shapes, 1))


def overlap(labels, truth):
    """The worst class's intersection over union."""
    pairs = [(labels == n, truth == n) for n in range(1, truth.max() + 1)]
    return min((a & b).sum() / (a | b).sum() for a, b in pairs)


def write_cube(path, flown, **camera):
    """Each of its bands is bright on one kind of field."""
    kinds = surveys.kind_at(*flown.ground(**camera))[..., None]
    values = 100 + 50 * (kinds == np.arange(3))
    extra = "edgehsi recording = 1"
    return write_envi(path, values.astype("u2"), wavelengths=(460, 550, 640), extra=extra)


@pytest.fixture
def flight(tmp_path, cli):
    flown, out = surveys.leg(), tmp_path / "labels.hdr"
    cube, nav = (
        write_cube(tmp_path / "raw.hdr", flown),
        surveys.write_nav(tmp_path / "n.csv", flown),
    )
    east, north = flown.ground()
    plots = write_shapes(tmp_path / "plots.geojson", PLOTS.items())

    def label(shapes, *flags):
        path = write_shapes(tmp_path / "shapes.geojson", shapes)
        done = cli.json("label", cube, path, "--nav", nav, *FLAT, *flags, "--out", out, "--force")
        return read_map(out), done

    return SimpleNamespace(**locals())


def on_a_slope(flown, tmp_path, cli):
    mount = {"boresight": (1.0, -2.0, 1.5), "lever_arm": (0.1, 0.2, 0.3)}
    truth = truth_of(PLOTS.values(), *flown.ground(height=surveys.slope, **mount))
    (tmp_path / "camera.yaml").write_text(json.dumps(mount | {"fov": 36.5}))
    command = (
        *("label", write_cube(tmp_path / "raw.hdr", flown, height=surveys.slope, **mount)),
        write_shapes(tmp_path / "plots.geojson", PLOTS.items()),
        *("--nav", surveys.write_nav(tmp_path / "nav.csv", flown)),
        *("--config", tmp_path / "camera.yaml", "--out", out := tmp_path / "labels.hdr"),
    )
    cli(*command, "--ground", 0)
    assert overlap(read_map(out), truth) < 0.97  # so the slope matters
    cli(*command, "--dem", surveys.write_dem(tmp_path / "dem.tif", surveys.slope), "--force")
    print(f"The worst plot overlaps its truth by {overlap(read_map(out), truth):.2%}")
    return overlap(read_map(out), truth)


def test_shapes_land_on_their_pixels_over_a_slope(tmp_path, cli):
    assert on_a_slope(surveys.leg(sway=2), tmp_path, cli) > 0.99


def test_shapes_land_on_their_pixels_with_a_real_drones_attitude(samples, tmp_path, cli):
    rows = np.loadtxt(samples / "navigation/Juvika_June2022_Pika_L_12.lcf")
    east, north = surveys.local(4326, rows[:, 4], rows[:, 5])
    place = np.column_stack(
        [east - east.mean(), north - north.mean(), rows[:, 6] - rows[0, 6] + 40]
    )
    flown = surveys.Leg(place, np.degrees(rows[:, 1:4]) * (-1, 1, 1), rows[:, 0])
    assert on_a_slope(flown, tmp_path, cli) > 0.99


def test_a_margin_shrinks_polygons_and_a_radius_grows_points_and_lines(flight, cli):
    row = shapely.LineString([(3, -8), (6, -2)])
    shapes = [("A", PLOTS["Barley"]), ("B", shapely.Point(4, 5)), ("C", row)]
    tiny = ("A", shapely.box(0, 0, 0.5, 0.5))
    labels, done = flight.label([*shapes, tiny], "--margin", 0.5, "--radius", 1)
    expected = PLOTS["Barley"].buffer(-0.5), shapely.Point(4, 5).buffer(1), row.buffer(1)
    assert overlap(labels, truth_of(expected, flight.east, flight.north)) > 0.98
    assert done["shapes_placed"] == 3 and "nothing inside --margin: feature 4" in cli.err
    assert "does nothing" not in cli.err


@pytest.mark.parametrize(
    ("flag", "shape"), [("--margin", shapely.Point(4, 5)), ("--radius", PLOTS["Barley"])]
)
def test_a_tolerance_for_the_other_kind_of_shape_is_named(flight, cli, flag, shape):
    flight.label([("A", shape)], flag, 1)
    assert f"{flag} does nothing" in cli.err


@pytest.mark.parametrize("radius", [0, 0.001])
def test_a_point_has_the_one_pixel_that_it_lies_on(flight, radius):
    pixels = np.random.default_rng(0).integers((0, 0), (300, 200), (60, 2))
    pixels = tuple(np.vstack([pixels, [(0, 0), (299, 199)]]).T)
    points = shapely.points(flight.east[pixels] + 0.01, flight.north[pixels] - 0.01)
    labels, _ = flight.label([("Tree", point) for point in points], "--radius", radius)
    assert set(zip(*np.nonzero(labels), strict=True)) == set(zip(*pixels, strict=True))


def test_what_cannot_be_labelled_is_named(flight, cli):
    a, b, far = shapely.box(-3, -3, 1, 1), shapely.box(0, 0, 3, 3), shapely.box(90, 0, 95, 5)
    crossed = shapely.Polygon([(2, 5), (6, 9), (6, 5), (2, 9)])
    labels, done = flight.label([("A", a), ("B", b), ("C", crossed), ("D", far), ("", a)])
    truth = truth_of([a - b, b - a, shapely.make_valid(crossed)], flight.east, flight.north)
    assert overlap(labels, truth) > 0.99 and done["contested_pixels"] > 40
    for said in ("two classes", "of the flight: feature 4 (D)", "no class: feature 5", "under D"):
        assert said in cli.err


def test_both_passes_over_a_shape_are_labelled(tmp_path, cli):
    legs = surveys.leg(), surveys.leg(heading=210, aside=3, began=1.7e9 + 20)
    flown = surveys.Leg(*(np.concatenate([vars(leg)[k] for leg in legs]) for k in vars(legs[0])))
    cube, nav = write_cube(tmp_path / "r.hdr", flown), surveys.write_nav(tmp_path / "n.csv", flown)
    plots, out = write_shapes(tmp_path / "p.geojson", PLOTS.items()), tmp_path / "labels.hdr"
    done = cli.json("label", cube, plots, "--nav", nav, *FLAT, "--out", out)
    assert overlap(read_map(out), truth_of(PLOTS.values(), *flown.ground())) > 0.99
    assert done["shapes_seen_twice"] == 3 and "more than once" in cli.err


def test_a_recording_finds_its_line_log(flight, cli, tmp_path):
    for folder in ("maps", "raw"):
        (tmp_path / folder).mkdir()
    cube = write_cube(tmp_path / "raw/flight.hdr", flight.flown)
    command = ("label", cube, flight.plots, *CAMERA, "--out", flight.out, "--force")
    assert "--log MAP.csv" in cli.refuses(*command)
    header = surveys.write_map(tmp_path / "maps/flight.hdr", flight.flown.labels())
    surveys.write_log(header, flight.flown, flags={150: "dropped"})
    done, truth = cli.json(*command), truth_of(PLOTS.values(), flight.east, flight.north)
    assert done["line_log"] == str(header.with_suffix(".csv")) and done["lines_placed"] == 299
    assert truth[150].any() and not read_map(flight.out)[150].any()
    truth[150] = 0
    assert overlap(read_map(flight.out), truth) > 0.99

    other = surveys.write_map(tmp_path / "maps/other.hdr", flight.flown.labels())
    surveys.write_log(other, surveys.leg(heading=100))
    assert "could be any of" in cli.refuses(*command)
    for flag in ("--log", "--nav"):
        assert cli.json(*command, flag, header.with_suffix(".csv"))["pixels"] == done["pixels"]
    surveys.write_log(other, surveys.leg(lines=200))
    assert "has 200 lines" in cli.refuses(*command, "--log", other)


def test_eval_names_this_command_and_then_takes_its_labels(scene, bundle, cli, tmp_path):
    flown, out = surveys.leg(lines=48, step=0.6), tmp_path / "labels.hdr"
    plots = write_shapes(tmp_path / "plots.geojson", [(7, PLOTS["Barley"])])
    assert "edgehsi label" in cli.refuses("eval", bundle, scene.cube, plots)
    nav = surveys.write_nav(tmp_path / "nav.csv", flown)
    done = cli.json("label", scene.cube, plots, "--nav", nav, *FLAT, "--out", out)
    scored = cli.json("eval", bundle, scene.cube, out)["per_class"]
    assert {c["id"]: c["pixels"] for c in scored if c["pixels"]} == {7: done["pixels"]}


def test_the_picture_outlines_each_label(flight):
    labels, done = flight.label(PLOTS.items())
    picture = cv2.imread(done["picture"])[20:, :800, ::-1][::4, ::4]
    with rasterio.open(flight.out.with_suffix(".img")) as file:
        outline = (picture == file.colormap(1)[2][:3]).all(axis=2)
    assert outline.sum() > 50 and (labels[outline] == 2).all()


def test_mistakes(flight, cli, tmp_path):
    (pixels := tmp_path / "pixels.csv").write_text("line,sample,class\n3,4,Oats\n")
    far = write_shapes(tmp_path / "far.geojson", [("A", shapely.box(900, 0, 905, 5))])
    for shapes, flags, said in [
        (far, (), "The nearest is 89"),
        (pixels, (), "is in pixels"),
        (flight.plots, ("--margin", 9), "smaller --margin"),
        (flight.plots, ("--radius", -1), "0 or more"),
        (flight.plots, ("--log", flight.nav), "no line log"),
        (flight.plots, ("--out", flight.cube, "--force"), "is an input"),
        (flight.plots, ("--out", tmp_path / "labels.png"), "with .hdr"),
    ]:
        given = ("--nav", flight.nav, *FLAT, "--out", flight.out, *flags)
        assert said in cli.refuses("label", flight.cube, shapes, *given)
    assert not list(tmp_path.glob("*labels*"))


def test_the_colour_lies_on_the_ground_and_doubles_with_a_wrong_boresight(georef, tmp_path):
    maps, flags = [], []
    for n, flown in enumerate([surveys.leg(), surveys.leg(heading=210)]):
        maps.append(surveys.write_map(tmp_path / f"map{n}.hdr", flown.labels()))
        surveys.write_log(maps[-1], flown)
        flags += ["--recording", write_cube(tmp_path / f"raw{n}.hdr", flown)]

    def share_right(*more):
        with rasterio.open(georef(*maps, *flags, *more)["colour"]) as file:
            assert [each.name for each in file.colorinterp] == ["red", "green", "blue"]
            rgb = file.read()
        ids, east, north = surveys.read_mosaic(georef.out)
        np.testing.assert_array_equal(rgb[0] > 0, ids > 0)
        expected = np.where(
            surveys.kind_at(east, north) == np.reshape([2, 1, 0], (3, 1, 1)), 255, 24
        )
        return (rgb == expected).all(axis=0)[ids > 0].mean()

    assert share_right() > 0.97 and share_right("--boresight", "2,0,0") < 0.75
    assert "2 maps and 1 recordings" in georef(*maps, *flags[:2], refused=True)
    other = write_cube(tmp_path / "other.hdr", surveys.leg(), samples=100)
    assert "was made from" in georef(maps[0], "--recording", other, refused=True)
