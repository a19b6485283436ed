import numpy as np
import pytest
import scipy.io
from PIL import Image

from edgehsi import InputError, open_cube
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels.reading import read_labels
from tests.support.scenes import write_envi

IDS = np.array([[0, 1, 1], [7, 7, 40]], np.uint8)


@pytest.fixture
def read(tmp_path):
    cube = open_cube(write_envi(tmp_path / "cube.hdr", np.zeros((2, 3, 5), np.uint8)))

    def read(labels, known=(), **reading):
        if isinstance(labels, Image.Image):
            labels.save(labels := tmp_path / "labels.png")
        elif isinstance(labels, np.ndarray):
            np.save(tmp_path / "labels.npy", labels)
            labels = tmp_path / "labels.npy"
        return read_labels(labels, cube, ReadOptions(**reading), known)

    return read


@pytest.mark.parametrize(
    ("dtype", "none"),
    [("u1", 0), ("u1", 255), ("i1", -1), ("i4", 255), ("u2", 65535), ("f8", np.nan), ("f4", -9999)],
)
def test_ways_of_saying_unlabelled(read, dtype, none):
    labels = IDS.astype(dtype)
    labels[0, 0] = none
    found = read(labels)
    np.testing.assert_array_equal(found.ids, IDS)
    assert [c.id for c in found.classes] == [1, 7, 40]


def test_255_can_be_a_class(read):
    labels = np.where(IDS == 40, 255, IDS.astype(int))
    assert read(labels, unlabelled=0).ids.max() == 255
    assert [c.id for c in read(np.where(IDS == 1, 300, labels)).classes] == [7, 255, 300]


def test_names_and_colours_come_from_the_header(read, tmp_path):
    extra = (
        "class names = {none, Oak, , Ash}\nclass lookup = {0,0,0, 9,8,7}\ndata ignore value = 40"
    )
    found = read(write_envi(tmp_path / "labels.hdr", np.where(IDS == 7, 3, IDS), extra=extra))
    assert [(c.id, c.name) for c in found.classes] == [(1, "Oak"), (3, "Ash")]
    assert found.classes[0].colour == (9, 8, 7)


def test_the_flat_variable_is_the_labels(read, tmp_path):
    scipy.io.savemat(tmp_path / "both.mat", {"cube": np.ones((2, 3, 5)), "gt": IDS, "n": 3})
    np.testing.assert_array_equal(read(tmp_path / "both.mat").ids, IDS)


@pytest.mark.parametrize("mode", ["L", "P", "RGB", "RGBA", "I;16"])
def test_png_of_numbers(read, mode):
    image = Image.fromarray(IDS.astype(np.uint16) if mode == "I;16" else IDS).convert(mode)
    if mode == "P":
        image.putpalette([255 - n % 251 for n in range(768)])
    np.testing.assert_array_equal(read(image).ids, IDS)


def test_png_of_colours_keeps_ids_between_files(read):
    red, blue, green, black = (200, 0, 0), (0, 0, 200), (0, 200, 0), (0, 0, 0)
    first = read(Image.fromarray(np.array([[black, red, blue]] * 2, np.uint8)))
    assert first.ids[0].tolist() == [0, 2, 1]
    assert [c.colour for c in first.classes] == [blue, red]
    second = read(Image.fromarray(np.array([[black, red, green]] * 2, np.uint8)), first.classes)
    assert second.ids[0].tolist() == [0, 2, 3]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (IDS + 0.5, "not a whole number"),
        (IDS * 1e6, "up to 65535"),
        (IDS * 0, "no pixel is labelled"),
        (IDS.T, "transposed"),
        (np.ones((3, 5)), "--bands-first"),
        (np.ones((9, 9)), "9 lines by 9 samples.*2 by 3"),
        (np.ones((2, 3, 5)), "not a label map"),
    ],
)
def test_bad_labels(read, labels, message):
    with pytest.raises(InputError, match=message):
        read(labels)


def test_a_grey_among_colours_keeps_its_id_when_it_is_alone(read):
    grey, red, black = (128, 128, 128), (200, 0, 0), (0, 0, 0)
    first = read(Image.fromarray(np.array([[black, grey, red]] * 2, np.uint8)))
    second = read(Image.fromarray(np.array([[black, grey, grey]] * 2, np.uint8)), first.classes)
    assert second.ids[0].tolist() == [0, 1, 1]
