"""`eval` reads only what the labels need, keeps no whole map, and still gives the stream's."""

import json
import tracemalloc

import numpy as np
import pytest

import edgehsi
from edgehsi.evaluation import overview, robustness, streaming
from edgehsi.evaluation.predict import bundle_predictor, classify
from edgehsi.export import run_scoring
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.cubes.cube import ReadOptions
from edgehsi.formats.labels import naming
from edgehsi.formats.labels.reading import read_labels
from edgehsi.radiometry.scene import Scene
from edgehsi.runtime.backends.choice import BackendChoice
from tests.support.scenes import WAVELENGTHS, write_envi


@pytest.fixture(scope="module")
def long(scene, tmp_path_factory):
    """The scene five times over, with some pixels that have no data."""
    cube = np.tile(scene.array, (5, 1, 1)).astype("f4")
    cube[np.random.default_rng(0).random(cube.shape[:2]) < 0.01] = np.nan
    header = tmp_path_factory.mktemp("long") / "cube.hdr"
    return cube, np.tile(scene.truth, (5, 1)), write_envi(header, cube, wavelengths=WAVELENGTHS)


def opened_scene(header, predictor):
    return Scene(edgehsi.open_cube(header), edgehsi.Correction(), predictor.spec)


@pytest.mark.parametrize(
    ("model", "backend"),
    [("linenet", "auto"), ("linenet", "onnxruntime"), ("ssfan", "auto"), ("ssfan", "onnxruntime")],
)
def test_scattered_lines_are_the_streams(trained, long, model, backend, monkeypatch):
    monkeypatch.setattr(streaming, "_PIXELS_AT_ONCE", 1)
    cube, truth, header = long
    bundle = trained(model).bundle
    with edgehsi.StreamClassifier(bundle, backend=backend, max_novelty=np.inf) as flight:
        parts = flight.push(cube), flight.flush()
    names = "labels", "confidence", "novelty"
    expected = [np.concatenate([getattr(part, name) for part in parts]) for name in names]
    with bundle_predictor(open_bundle(bundle), BackendChoice(backend)) as predictor:
        reach = predictor.reach
        for lines in ([0, 239], [1, 100, 239 - reach], [reach, *range(60, 140), 240 - reach]):
            where = np.zeros_like(truth)
            where[lines, 3] = 1
            given = []
            for rows, *found in classify(predictor, opened_scene(header, predictor), where):
                given += range(rows.start, rows.stop)
                for ours, theirs in zip(found, expected, strict=True):
                    np.testing.assert_allclose(ours, theirs[rows], 1e-4, 1e-5)
            assert given == lines


def test_a_long_flight_scores_a_run_through_its_kernel(trained, scene, cli, monkeypatch):
    arguments = "eval", trained("linenet").run, scene.cube, scene.labels
    in_torch = cli.json(*arguments)
    monkeypatch.setattr(run_scoring, "_MOST_PIXELS_IN_TORCH", 0)
    monkeypatch.delattr("edgehsi.training.run.Run.predictor")
    streamed = cli.json(*arguments)
    assert streamed.pop("ece") == pytest.approx(in_torch.pop("ece"), abs=1e-5)
    assert streamed == in_torch and "held_out_oa" in streamed


def test_the_picture_is_the_map_thinned(bundle, long, monkeypatch):
    monkeypatch.setattr(streaming, "_PIXELS_AT_ONCE", 1)
    monkeypatch.setattr(overview, "_MOST_PIXELS_A_SIDE", 35)
    _, truth, header = long
    parts = []
    with bundle_predictor(open_bundle(bundle), BackendChoice()) as predictor:
        found = overview.survey(
            predictor, opened_scene(header, predictor), truth, parts.append, 0.4
        )
    unknown = np.vstack([part.novelty for part in parts]) > 0.4
    assert len(parts) > 2 and 0 < found.shares.cube_unknown_share == unknown.mean() < 1
    np.testing.assert_array_equal(found.ids, np.vstack([part.ids for part in parts])[::7, ::7])
    np.testing.assert_array_equal(found.unknown, unknown[::7, ::7])


def test_robustness_takes_a_sample_and_says_so(bundle, long, cli, tmp_path, monkeypatch):
    _, truth, header = long
    np.save(labels := tmp_path / "labels.npy", truth)
    monkeypatch.setattr(robustness, "_MOST_VALUES", 0)
    monkeypatch.setattr(robustness, "_SAMPLED_PLACES", 2)
    printed = cli("eval", bundle, header, labels, "--robustness", "--out", tmp_path / "out")
    result = json.loads((tmp_path / "out" / "evaluation.json").read_text())
    sample = np.zeros_like(truth)
    for rows in (np.s_[56:64], np.s_[176:184]):  # the middle of each half
        sample[rows] = truth[rows]
    np.save(labels, sample)
    alone = cli.json("eval", bundle, header, labels, "--robustness")
    assert result["robustness_pixels"] == alone["pixels"] and "robustness_pixels" not in alone
    assert result["robustness"]["rotation"]["0"] == alone["oa"]
    assert f"a sample: {alone['pixels']:,} of the {result['pixels']:,}" in " ".join(printed.split())


def test_labels_are_the_same_in_strips(scene, tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    shapes = [("Polygon", [[*ring, ring[0]]]) for ring in rng.uniform(-5, 50, (6, 3, 2)).tolist()]
    shapes += [("Point", point) for point in rng.uniform(0, 40, (30, 2)).tolist()]
    features = [
        {
            "type": "Feature",
            "geometry": {"type": kind, "coordinates": at},
            "properties": {"class": 1 + n % 3},
        }
        for n, (kind, at) in enumerate(shapes)
    ]
    plots = tmp_path / "plots.geojson"
    plots.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    cube = edgehsi.open_cube(scene.cube)
    whole = read_labels(plots, cube, ReadOptions()).ids
    monkeypatch.setattr(naming, "_STRIP_PIXELS", 200)
    np.testing.assert_array_equal(read_labels(plots, cube, ReadOptions()).ids, whole)
    np.testing.assert_array_equal(read_labels(scene.labels, cube, ReadOptions()).ids, scene.truth)


def test_only_the_labels_grow_with_the_flight(bundle, scene, tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_PIXELS_AT_ONCE", 2**13)
    monkeypatch.setattr(naming, "_STRIP_PIXELS", 2**13)
    peaks = []
    for copies in (20, 520):  # far apart, since the threads move a peak by a batch or two
        cube = np.tile(scene.array, (copies, 1, 1))
        header = write_envi(tmp_path / f"{copies}.hdr", cube, wavelengths=WAVELENGTHS)
        labels = write_envi(tmp_path / f"ids{copies}.hdr", np.tile(scene.truth, (copies, 1)))
        tracemalloc.start()
        edgehsi.evaluate(bundle, header, labels)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 3 * 500 * scene.truth.size  # the ids take 2 bytes a pixel
