"""`stream --watch`, as a user runs it."""

import json
import socket
import subprocess

import numpy as np
import pytest
from scipy import ndimage

from edgehsi.runtime.finds.objects import ObjectLabeller
from tests.runtime.view.test_view import MARKUP, state
from tests.support.programs import running, wait_until
from tests.support.scenes import read_map, signatures, stored, write_envi
from tests.support.searches import PLANTED, nearest_planted, search_flight


def features(path):
    return json.loads(path.read_text())["features"] if path.exists() else []


@pytest.mark.parametrize("numbered_legs", [False, True])
def test_each_planted_object_is_announced_once(bundle, cli, tmp_path, numbered_legs):
    with search_flight(tmp_path, numbered_legs) as flight:
        summary = cli.json("stream", bundle, *flight.arguments)
    told = [nearest_planted(*map(float, text.split()[-1].split(","))) for _, text in flight.told]
    assert sorted(index for index, _ in told) == list(range(len(PLANTED)))
    assert max(pixels for _, pixels in told) < 2
    files = sorted(tmp_path.glob("*_finds.geojson"))
    assert len(files) == 1 + numbered_legs and summary["finds_file"] == str(files[-1])
    assert [each["properties"] for file in files for each in features(file)] == summary["finds"]
    for find in summary["finds"]:
        box = tuple(slice(first, last + 1) for first, last in (find["lines"], find["samples"]))
        assert (read_map(tmp_path / find["map"])[box] == 10).sum() == find["pixels"]


def test_a_recording_s_finds_are_its_map_s_objects(bundle, scene, cli, tmp_path):
    stream = ("stream", bundle, scene.cube, "--out", tmp_path / "map.hdr", "--force")
    watch = ("--watch", "WATER, 1", "--watch", "Road", "--find-confidence", 0, "--find-pixels", 1)
    finds = cli.json(*stream, *watch)["finds"]
    labels = read_map(tmp_path / "map.hdr")
    for class_id in (1, 10, 11):
        sizes = np.bincount(ndimage.label(labels == class_id, np.ones((3, 3)))[0].ravel())[1:]
        assert sorted(f["pixels"] for f in finds if f["class_id"] == class_id) == sorted(sizes)
    assert f"Finds: {len(finds)}," in cli(*stream, *watch, "--block", 1)
    assert [each["geometry"] for each in features(tmp_path / "map_finds.geojson")][:1] == [None]
    assert "finds" not in cli.json(*stream) and not (tmp_path / "map_finds.geojson").exists()


def test_first_lines_gaps_and_a_lens_cap_raise_no_flood(bundle, cli, tmp_path):
    rng = np.random.default_rng(0)
    cube = signatures()[1] + rng.normal(0, 150, (600, 60, 24))
    cube[200:400] = rng.normal(100, 8, (200, 60, 24))
    cube[20:180:9] = cube[450:500] = np.nan
    flight = write_envi(tmp_path / "capped.hdr", cube.astype(np.float32))
    watch = ("--watch", "maize,water,road,unknown", "--out", tmp_path / "map.hdr")
    (find,) = cli.json("stream", bundle, flight, *watch)["finds"]
    assert 190 < find["lines"][0] < find["lines"][1] < 410  # the cap's, at most


def test_the_map_outlives_its_finds(bundle, scene, classify, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(ObjectLabeller, "add", lambda *_: 1 / 0)
    said = cli("stream", bundle, scene.cube, "--out", tmp_path / "map.hdr", "--watch", "water")
    assert "48 lines were NOT watched" in said and "finds_stopped" in cli.alarms
    assert np.array_equal(read_map(tmp_path / "map.hdr"), classify(scene.array))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("watch: [Watre]", "Did you mean 'water'?"),
        ("watch: soil,unkown", "Did you mean 'unknown'?"),
        ("watch: unknown\nmax_novelty: inf", "no pixel is 'unknown'"),
        ("watch: soil\nview_angles: angles.csv", "has 2 rows"),
    ],
)
def test_doctor_refuses_what_stream_does(bundle, scene, cli, tmp_path, keys, words):
    (tmp_path / "angles.csv").write_text("across_deg\n-1\n1\n")
    profile = tmp_path / "flight.yaml"
    profile.write_text(f"bundle: {bundle}\nsource: {scene.cube}\nout: map.hdr\n{keys}\n")
    assert words in cli.refuses("stream", "--config", profile)
    checks = cli.json("doctor", "--config", profile, status=1)["checks"]
    assert words in next(check["detail"] for check in checks if check["name"] == "watch")
    assert not list(tmp_path.glob("map*"))


def test_a_long_object_is_on_the_page_and_outlives_a_kill(own_bundle, scene, tmp_path):
    manifest = json.loads((own_bundle / "manifest.json").read_text())
    manifest["classes"][0]["name"] = MARKUP
    del manifest["checksum"]
    (own_bundle / "manifest.json").write_text(json.dumps(manifest))
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flags = ("--header", scene.cube, "--out", tmp_path / "map.hdr", "--view", port, "--watch", 1)
    with running("stream", own_bundle, "-", *flags, stdin=subprocess.PIPE) as process:
        process.stdin.write(stored(np.tile(scene.array[2:10], (20, 1, 1))))
        process.stdin.flush()
        wait_until(lambda: features(tmp_path / "map_finds.geojson") and state(port))
        (listed,) = state(port)["finds"]["changed"]
        process.kill()
    assert (listed["number"], listed["name"]) == (1, MARKUP)
    (find,) = features(tmp_path / "map_finds.geojson")
    assert find["properties"]["class_name"] == MARKUP and find["properties"]["lines"] == [0, 127]
