"""Label rasters that are painted, named, or on another grid."""

import numpy as np
import pytest
from PIL import Image, ImageDraw

from edgehsi import InputError, open_cube
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels.reading import read_labels
from tests.support.scenes import MAP_INFO, NAMES, write_envi, write_tiff

IDS = np.zeros((24, 30), np.uint8)
IDS[2:20, 1:8], IDS[4:22, 11:18], IDS[3:15, 21:29] = 1, 2, 3
PAINTS = [(0, 0, 200), (0, 200, 0), (200, 0, 0)]  # in the order that numbers them


@pytest.fixture
def read(tmp_path):
    cube = write_envi(tmp_path / "cube.hdr", np.zeros((24, 30, 5), np.uint8), extra=MAP_INFO)

    def read(labels, known=(), suffix=".png", **reading):
        if isinstance(labels, Image.Image):
            labels.save(labels := tmp_path / f"labels{suffix}")
        return read_labels(labels, open_cube(cube), ReadOptions(**reading), known)

    return read


def painted(*colours):
    return Image.fromarray(np.array(colours, np.uint8)[IDS])


def by_name(labels):
    return np.array(["", *(c.name for c in labels.classes)])[
        np.searchsorted([0, *(c.id for c in labels.classes)], labels.ids)
    ]


@pytest.mark.parametrize("smoothing", [Image.Resampling.BOX, Image.Resampling.BILINEAR])
@pytest.mark.parametrize(
    ("mode", "ground", "paints"),
    [("RGB", "black", PAINTS), ("RGBA", (0, 0, 0, 0), PAINTS), ("L", 0, [80, 160, 240])],
)
def test_soft_edges_make_no_classes(read, mode, ground, paints, smoothing, caplog):
    large = Image.new(mode, (240, 192), ground)
    for left, paint in zip((5, 85, 165), paints, strict=True):
        ImageDraw.Draw(large).ellipse((left, 20, left + 70, 170), paint)
    found = read(large.resize((30, 24), smoothing))
    assert found.ids[12, [5, 15, 25]].tolist() == [c.id for c in found.classes]
    for third in np.hsplit(found.ids, 3):  # a blend of greys can be exactly another class's
        assert np.isin(third, [0, third[12, 5]]).mean() > 0.99
    assert "soft edges" in caplog.text


def test_thin_classes_are_not_soft_edges(read):
    ids = IDS * 3
    ids[:, 8], ids[:, 18] = 1, 4
    np.testing.assert_array_equal(read(Image.fromarray(ids)).ids, ids)


@pytest.mark.parametrize("transparent", [False, True])
def test_a_palette_whose_blank_is_not_its_first(read, transparent):
    picture = Image.fromarray((IDS + 3) % 4).convert("P")
    picture.putpalette(np.ravel([*PAINTS, (9, 9, 9) if transparent else (0, 0, 0)]).tolist())
    picture.info |= {"transparency": 3} if transparent else {}
    found = read(picture)
    colours = {0: (0, 0, 0)} | {c.id: c.colour for c in found.classes}
    assert [colours[found.ids[n == IDS][0]] for n in range(4)] == [(0, 0, 0), *PAINTS]


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_opaque_black_on_a_transparent_ground(read, suffix):
    picture = painted((7, 7, 7, 0), (0, 0, 0, 255), (0, 200, 0, 255), (200, 0, 0, 255))
    found = read(picture, suffix=suffix)
    np.testing.assert_array_equal(found.ids, IDS)
    np.testing.assert_array_equal(read(picture, found.classes, suffix).ids, IDS)


@pytest.mark.parametrize("named", ["#00D7FF", "00d7ff", "0,215,255"])
def test_a_coloured_background(read, named, caplog):
    picture = painted((0, 215, 255), *PAINTS)
    assert len(read(picture).classes) == 4
    assert "--background 00d7ff" in caplog.text
    np.testing.assert_array_equal(read(picture, background=named).ids, IDS)


def test_zero_is_kept_when_the_file_shows_it_to_be_a_class(read, tmp_path, caplog):
    write_tiff(tmp_path / "a.tif", IDS - np.uint8(1), nodata=255).close()
    np.testing.assert_array_equal(read(tmp_path / "a.tif").ids, np.choose(IDS, [0, 3, 1, 2]))
    assert "kept as id 3" in caplog.text
    named = write_envi(tmp_path / "b.hdr", IDS, extra="class names = {Maize, a, b, c}")
    assert (by_name(read(named)) == np.array(["Maize", "a", "b", "c"])[IDS]).all()
    np.testing.assert_array_equal(read(named, unlabelled=0).ids, IDS)


@pytest.mark.parametrize("first", ["", "Unclassified", "Background", "no data"])
def test_a_first_name_that_means_no_class(read, tmp_path, first):
    path = write_envi(tmp_path / "a.hdr", IDS, extra=f"class names = {{{first}, a, b, c}}")
    assert (by_name(read(path)) == np.array(["", "a", "b", "c"])[IDS]).all()


@pytest.mark.parametrize("where", ["tags", "list", "categories", "table"])
def test_names_in_a_geotiff(read, tmp_path, where):
    names = ["", "Soil", "Blé", "Road"]
    with write_tiff(path := tmp_path / "a.tif", IDS) as dataset:
        if where == "tags":
            dataset.update_tags(1, **{f"CLASS_{n}": names[n] for n in (1, 2, 3)})
        elif where == "list":
            dataset.update_tags(class_names=",".join(names))
    inner = {
        "categories": "<CategoryNames>"
        + "".join(f"<Category>{name}</Category>" for name in names)
        + "</CategoryNames>",
        "table": "<GDALRasterAttributeTable>"
        "<FieldDefn index='0'><Name>Value</Name><Type>0</Type><Usage>5</Usage></FieldDefn>"
        "<FieldDefn index='1'><Name>Cover</Name><Type>2</Type><Usage>2</Usage></FieldDefn>"
        + "".join(f"<Row index='{3 - n}'><F>{n}</F><F>{names[n]}</F></Row>" for n in (3, 2, 1))
        + "</GDALRasterAttributeTable>",
    }
    if where in inner:
        text = f"<PAMDataset><PAMRasterBand band='1'>{inner[where]}</PAMRasterBand></PAMDataset>"
        (tmp_path / "a.tif.aux.xml").write_text(text, "utf-8")
    assert (by_name(read(path)) == np.array(names)[IDS]).all()


@pytest.mark.parametrize("seed", range(8))
def test_classes_are_matched_by_name_however_they_are_numbered(read, tmp_path, seed):
    rng, known, meanings = np.random.default_rng(seed), {}, {}
    for _ in range(4):
        names = rng.permutation(list("abcde"))[:3]
        extra = f"class names = {{Unclassified, {', '.join(names)}}}"
        found = read(write_envi(tmp_path / "a.hdr", IDS, extra=extra), list(known.values()))
        known |= {c.id: c for c in found.classes}
        for n, name in enumerate(names, 1):
            (number,) = np.unique(found.ids[n == IDS])
            assert meanings.setdefault(name, number) == number
    assert len(set(meanings.values())) == len(meanings)


def test_eval_matches_by_name(bundle, scene, tmp_path, cli):
    renumbered = np.searchsorted(list(NAMES), scene.truth).astype(np.uint8)
    extra = f"class names = {{-, {', '.join(reversed(NAMES.values())).upper()}}}"
    other = write_envi(tmp_path / "other.hdr", 4 - renumbered, extra=extra)
    scores = [cli.json("eval", bundle, scene.cube, path)["oa"] for path in (scene.labels, other)]
    assert scores[0] == scores[1] > 0.9


def test_another_grid_is_warped(read, tmp_path, caplog):
    write_tiff(path := tmp_path / "a.tif", IDS, shift=(5, 2)).close()
    np.testing.assert_array_equal(read(path).ids, np.pad(IDS, ((2, 0), (5, 0)))[:24, :30])
    assert "is warped" in caplog.text
    write_tiff(path, np.kron(IDS, np.ones((4, 4), np.uint8)), size=0.5).close()
    np.testing.assert_array_equal(read(path).ids, IDS)
    write_tiff(path, IDS, crs="EPSG:32610").close()
    with pytest.raises(InputError, match=r"do not overlap.*32610.*32633"):
        read(path)
