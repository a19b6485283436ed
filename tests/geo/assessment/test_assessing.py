import csv
import itertools
import json
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import rasterio
import shapely
from scipy import stats

from edgehsi.geo.assessment import class_raster
from edgehsi.geo.assessment.class_raster import ClassRaster
from edgehsi.geo.assessment.sampling import draw_points

NAMES = {1: "Wheat", 2: "Maïs, sweet", 3: "Bare soil", 7: "Thistle"}
CRS, CORNER = "EPSG:32633", (680_000, 5_500_000)  # where UTM's scale is 1
TO_DEGREES = pyproj.Transformer.from_crs(CRS, 4326, always_xy=True)


def write_mosaic(path, ids, confidence=None, cell=0.5, names=NAMES):
    place = rasterio.Affine(cell, 0, CORNER[0], 0, -cell, CORNER[1])
    for name, values in ((path, ids), (path.with_stem(f"{path.stem}_confidence"), confidence)):
        if values is not None:
            size = (*values.shape[::-1], 1)
            with rasterio.open(name, "w", "GTiff", *size, CRS, place, values.dtype, 0) as file:
                file.write(values, 1)
                file.update_tags(**{f"class_{i}": text for i, text in names.items()})
    return path


def cell_of(row, cell=0.5):
    x, y = TO_DEGREES.transform(
        float(row["longitude"]), float(row["latitude"]), direction="INVERSE"
    )
    return int((CORNER[1] - y) / cell), int((x - CORNER[0]) / cell)


def write_rows(path, rows, encoding="utf-8", **dialect):
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.DictWriter(file, list(rows[0]), **dialect)
        writer.writeheader()
        writer.writerows(rows)
    return path


@pytest.fixture
def field(tmp_path, cli):
    """A mosaic that errs where it is unsure, and 40 drawn points with their truth."""
    random = np.random.default_rng(0)
    ids = np.repeat(np.uint8([0, 1, 2, 3, 7]), [10, 50, 25, 13, 2])[None].repeat(80, 0)
    confidence = random.uniform(0.4, 1, ids.shape).astype("f4")
    truth = np.where(random.random(ids.shape) < confidence, ids, ids % 3 + 1)
    mosaic, points = write_mosaic(tmp_path / "m.tif", ids, confidence), tmp_path / "points.csv"
    drawn = cli.json("assess", mosaic, "--draw", 40, "--seed", 5, "--out", points)
    rows = list(csv.DictReader(points.read_text().splitlines()))
    assert {row["truth"] for row in rows} == {""}
    rows = [row | {"truth": NAMES[truth[cell_of(row)]]} for row in rows]

    def assess(changed=rows, *flags, **form):
        return cli.json("assess", mosaic, write_rows(points, changed, **form), *flags)

    return SimpleNamespace(**locals())


def test_the_worked_example_of_olofsson_et_al_2014(tmp_path, cli):
    """Their tables 8 and 9. The map has a cell of 300 m for each hundred of their pixels."""
    ids = np.repeat(np.uint8([1, 2, 3, 4]), [2000, 1500, 32_000, 64_500]).reshape(250, 400)
    counts = [[66, 0, 5, 4], [0, 55, 8, 12], [1, 0, 153, 11], [2, 1, 9, 313]]
    lines = ["easting,northing,truth"]
    for mapped, row in enumerate(counts, 1):
        for (r, c), true in zip(
            np.argwhere(ids == mapped), np.repeat([1, 2, 3, 4], row), strict=False
        ):
            lines.append(f"{CORNER[0] + 300 * c + 150},{CORNER[1] - 300 * r - 150},{true}")
    (tmp_path / "points.csv").write_text("\n".join(lines))
    mosaic = write_mosaic(tmp_path / "m.tif", ids, cell=300, names={})
    found = cli.json("assess", mosaic, tmp_path / "points.csv")
    hectares = 900_000 / found["area_m2"]
    assert hectares == pytest.approx(1e-4, rel=1e-3)

    def column(name, key="estimate"):
        return np.array([each[name][key] for each in found["per_class"]])

    areas, errors = (column("area_m2", key) * hectares for key in ("estimate", "standard_error"))
    assert areas == pytest.approx([21_158, 11_686, 285_770, 581_386], abs=1)
    assert 1.96 * errors == pytest.approx([6158, 3756, 15_510, 16_282], abs=1)
    assert column("users_accuracy").round(2).tolist() == [0.88, 0.73, 0.93, 0.96]
    margins = 1.96 * column("users_accuracy", "standard_error")
    assert margins.round(2).tolist() == [0.07, 0.10, 0.04, 0.02]
    assert column("producers_accuracy").round(2).tolist() == [0.75, 0.85, 0.93, 0.96]
    oa = found["oa"]
    assert (round(oa["estimate"], 2), round(1.96 * oa["standard_error"], 2)) == (0.95, 0.02)
    assert oa["high"] - oa["low"] == pytest.approx(2 * 1.96 * oa["standard_error"], rel=0.03)
    assert found["confusion"] == np.transpose(counts).tolist()
    assert not found["random"] and "not drawn at random" in cli.err


def test_a_whole_draw_is_weighted_by_its_strata(field, cli):
    found, expected = field.assess(), 0
    assert found["random"] and found["points"] == 40 and "warning" not in cli.err
    level = np.rint(field.confidence * 1000) / 1000
    assert len(field.drawn["strata"]) > 4
    for each in field.drawn["strata"]:
        own = np.isin(field.ids, each["class_ids"]) & (level >= each["lowest_confidence"] - 1e-6)
        own &= level <= each["highest_confidence"] + 1e-6
        cells = [cell for cell in map(cell_of, field.rows) if own[cell]]
        assert (len(cells), own.sum()) == (each["points"], each["cells"]) and len(cells) >= 2
        expected += own.sum() * np.mean([field.ids[c] == field.truth[c] for c in cells])
    assert found["oa"]["estimate"] == pytest.approx(expected / np.count_nonzero(field.ids))
    assert found["area_m2"] == pytest.approx(80 * 90 / 4, rel=1e-3)
    corrected = sum(each["area_m2"]["estimate"] for each in found["per_class"])
    assert corrected == pytest.approx(found["area_m2"])


def test_a_stored_draw_is_drawn_again(field):
    """If this changes, points that users are out checking can no longer be assessed."""
    assert field.rows[0]["draw"] == "v1-n40-s5-cm4867c601"
    assert [cell_of(row) for row in field.rows[:3]] == [(60, 37), (14, 48), (4, 23)]


def test_every_cell_has_the_same_chance_across_windows(tmp_path, monkeypatch):
    monkeypatch.setattr(class_raster, "_WINDOW_CELLS", 4)
    ids, seen = np.tril(np.ones((7, 7), np.uint8)), np.zeros((7, 7))
    with ExitStack() as stack:
        mosaic = ClassRaster(write_mosaic(tmp_path / "m.tif", ids), None, stack)
        for seed in range(150):
            seen[tuple(draw_points(mosaic, 6, seed).cells.T)] += 1
        assert len(np.unique(draw_points(mosaic, 28, 0).cells, axis=0)) == 28
    assert seen[ids > 0].sum() == 900 and stats.chisquare(seen[ids > 0]).pvalue > 0.01


@pytest.mark.parametrize("count", [2, 5, 9, 10, 31, 200])
def test_any_number_of_points_is_drawn_among_many_classes(count, tmp_path, cli):
    ids = np.repeat(np.arange(1, 21, dtype="u1"), np.arange(1, 21))[None]
    mosaic = write_mosaic(tmp_path / "m.tif", ids, np.linspace(0, 1, 210, dtype="f4")[None])
    strata = cli.json("assess", mosaic, "--draw", count, "--out", tmp_path / "p.csv")["strata"]
    assert sum(each["cells"] for each in strata) == 210
    rows = list(csv.DictReader((tmp_path / "p.csv").read_text().splitlines()))
    assert len({cell_of(row) for row in rows}) == count
    write_rows(tmp_path / "p.csv", [row | {"truth": ids[cell_of(row)]} for row in rows])
    found = cli.json("assess", mosaic, tmp_path / "p.csv")
    assert found["random"] and found["oa"]["low"] < found["oa"]["estimate"] == pytest.approx(1)


@pytest.mark.parametrize("kind", ["gpkg", "geojson"])
@pytest.mark.parametrize(("saved", "crs"), [("gpkg", 3857), ("shp", 32632), ("geojson", 4326)])
def test_a_layer_survives_a_gis(field, cli, tmp_path, kind, saved, crs):
    drawn, edited = tmp_path / f"drawn.{kind}", tmp_path / f"edited.{saved}"
    cli("assess", field.mosaic, "--draw", 40, "--seed", 5, "--out", drawn)
    assert "truth" in cli.refuses("assess", field.mosaic, drawn)
    about, _, shapes, columns = pyogrio.raw.read(drawn)
    assert columns[1].tolist() == [None] * 40
    columns[1] = np.array([row["truth"] for row in field.rows], object)
    move = pyproj.Transformer.from_crs(about["crs"], crs, always_xy=True).transform
    shapes = shapely.to_wkb(shapely.transform(shapely.from_wkb(shapes), move, interleaved=False))
    names, form = [name.upper() for name in about["fields"]], {"geometry_type": "Point"}
    pyogrio.raw.write(
        edited, shapes[::-1], [c[::-1] for c in columns], names, crs=f"EPSG:{crs}", **form
    )
    assert cli.json("assess", field.mosaic, edited) == field.assess()


def test_a_table_survives_a_spreadsheet(field, cli):
    expected, ids = field.assess(), {name: i for i, name in NAMES.items()}

    def european(row):
        place = {k: f"{float(row[k]):.6f}".replace(".", ",") for k in ("latitude", "longitude")}
        return {"Notes": "wet"} | row | place | {"truth": f" {row['truth'].upper()}"}

    by_truth = sorted(field.rows, key=lambda row: row["truth"])
    assert field.assess(list(map(european, by_truth)), encoding="cp1252", delimiter=";") == expected
    numbered = [
        r | {"truth": f"{ids[r['truth']]}.0", "point": f"{r['point']}.00"} for r in by_truth
    ]
    assert field.assess(numbered, encoding="utf-16", delimiter="\t") == expected
    renamed = [{"found": r["truth"], **r, "truth": "", "point": ""} for r in field.rows]
    assert field.assess(renamed, "--label-field", "Found") == expected
    assert "warning" not in cli.err
    coarse = [r | {"latitude": f"{float(r['latitude']):.4f}"} for r in field.rows]
    assert field.assess(coarse) == expected and "were rounded" in cli.err


def test_what_a_spreadsheet_with_decimal_commas_mangled_is_named(field, cli):
    def refusal(text):
        field.points.write_text(text)
        return cli.refuses("assess", field.mosaic, field.points)

    for spelling in ("{:,}", "{}", "{:.2E}"):
        rows = [dict(row) for row in field.rows]
        for row, name in itertools.product(rows, ("latitude", "longitude")):
            number = spelling.format(int(row[name].replace(".", "")))
            row[name] = number.translate(str.maketrans(",.", ".,"))
        text = write_rows(field.points, rows, delimiter=";").read_text()
        assert "taken its point for thousands" in refusal(text)
    blank = [row | {"truth": ""} for row in field.rows]
    headings, *lines = write_rows(field.points, blank).read_text().splitlines()
    for heading, form in (("{};", "{};Wheat"), ("{};truth", "{};1"), ('"{}"', '"{}"')):
        text = "\n".join([heading.format(headings), *map(form.format, lines)])
        assert "each row in one cell" in refusal(text)


def test_moved_added_dropped_and_blank_points_are_named_and_left_out(field, cli):
    rows = [dict(row) for row in field.rows]
    rows[0]["latitude"] = float(rows[0]["latitude"]) + 1e-5
    rows[1]["truth"], rows[2]["truth"] = "", "N/A"
    elsewhere = {"longitude": float(rows[5]["longitude"]) + 2e-5}
    rows += [rows[5] | elsewhere, rows[6] | elsewhere | {"point": "", "draw": ""}, rows[7]]
    del rows[3]
    found = field.assess(rows)
    assert [found[key] for key in ("moved", "blank", "dropped", "added")] == [
        ["point 1"],
        ["point 2", "point 3"],
        ["point 4"],
        ["line 41", "line 42", "line 43"],
    ]
    assert not found["random"] and cli.err.count("warning") == 4
    assert found["oa"] == field.assess(field.rows[4:])["oa"]
    wrong, right = (
        field.assess([r | {"truth": truth(r)} for r in field.rows[:4]] + field.rows[4:])["oa"]
        for truth in (lambda row: "Road", lambda row: field.ids[cell_of(row)])
    )
    assert found["oa_bounds"] == pytest.approx([wrong["estimate"], right["estimate"]])
    assert "NOT A RANDOM" in cli("assess", field.mosaic, write_rows(field.points, rows))


def test_a_move_is_seen_in_a_table_that_a_gis_exported(field):
    rows = []
    for row in field.rows:
        line, sample = np.add(cell_of(row), 0.5 + 3 * (row["point"] == "9"))
        rows.append({"X": CORNER[0] + sample / 2, "Y": CORNER[1] - line / 2} | row)
    assert field.assess(rows)["moved"] == ["point 9"]


def test_a_class_with_no_checked_point_widens_the_interval(field):
    found = field.assess([row for row in field.rows if field.ids[cell_of(row)] != 2])
    assert found["unchecked_share"] == pytest.approx(25 / 90)
    assert found["oa"]["high"] - found["oa"]["low"] > 25 / 90 + 0.15
    assert found["per_class"][1]["users_accuracy"] is None


def test_a_truth_that_the_map_lacks_is_an_error_of_the_map(field, cli):
    rows = [field.rows[0] | {"truth": "Wheet"}, field.rows[1] | {"truth": "bare_soil"}]
    other = field.assess(rows + field.rows[2:])["per_class"][-1]
    assert (other["id"], other["name"], other["mapped_area_m2"]) == (None, "Wheet", 0)
    assert other["area_m2"]["estimate"] > 0 and "is it 'Wheat'?" in cli.err
    assert "bare_soil" not in cli.err


def test_points_of_another_mosaic_are_refused(field, cli, tmp_path):
    field.assess()
    field.ids[40, 40] = 2
    other = write_mosaic(tmp_path / "other.tif", field.ids, field.confidence)
    assert "another mosaic" in cli.refuses("assess", other, field.points)
    (tmp_path / "m_confidence.tif").unlink()
    assert "Put m_confidence.tif" in cli.refuses("assess", field.mosaic, field.points)
    found = field.assess([row | {"draw": ""} for row in field.rows])
    assert not found["random"] and found["points"] == 40 and "not drawn at random" in cli.err


def test_within_keeps_to_some_ground(field, cli, tmp_path):
    box = shapely.box(CORNER[0], CORNER[1] - 10, CORNER[0] + 20, CORNER[1])
    box = shapely.transform(box, TO_DEGREES.transform, interleaved=False)
    area = tmp_path / "area.geojson"
    area.write_text(json.dumps({"type": "Feature", "geometry": box.__geo_interface__}))
    flags = "--within", area, "--out", field.points, "--force"
    drawn = cli.json("assess", field.mosaic, "--draw", 20, *flags)
    rows = [r | {"truth": 1} for r in csv.DictReader(field.points.read_text().splitlines())]
    assert (np.max(list(map(cell_of, rows)), axis=0) < (20, 40)).all()
    assert drawn["area_m2"] == pytest.approx(150, rel=1e-3)
    assert field.assess(rows, "--within", area)["random"]
    assert "with --within" in cli.refuses("assess", field.mosaic, field.points)


def test_mistakes(field, cli, tmp_path):
    mosaic, points, rows, new = field.mosaic, field.points, field.rows, tmp_path / "new.csv"
    swapped = [r | {"latitude": r["longitude"], "longitude": r["latitude"]} for r in rows]
    for arguments, said in [
        ((mosaic,), "give --draw"),
        ((mosaic, points), "no point has its truth"),
        ((points, mosaic), "is no mosaic"),
        ((mosaic, points, "--draw", 5), "not both"),
        ((mosaic, "--draw", 9, "--out", points), "already exists"),
        ((mosaic, "--draw", 1, "--out", new), "Draw 2 to 7,200"),
        ((mosaic, "--draw", 9, "--out", tmp_path / "p.xlsx"), "Use .gpkg"),
        ((tmp_path / "m_confidence.tif", "--draw", 9, "--out", new), "not class ids"),
        ((mosaic, write_rows(tmp_path / "a.csv", swapped)), "no point is where it was drawn"),
        ((mosaic, write_rows(tmp_path / "b.csv", [*rows, rows[0] | {"truth": "x"}])), "twice"),
        ((mosaic, write_rows(tmp_path / "c.csv", [r | {"truth": "ok"} for r in rows])), "no truth"),
    ]:
        assert said in cli.refuses("assess", *arguments)
    assert not new.exists()
