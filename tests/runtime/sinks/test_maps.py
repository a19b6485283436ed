"""What a flight writes, and what is left of it when things go wrong."""

import json
import os
import random
import resource
import signal
import threading
import time
import tracemalloc

import numpy as np
import pytest
import rasterio
import spectral
from PIL import Image

from edgehsi import open_cube
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.classes import palette
from edgehsi.runtime.flight.flight import Flight
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.paths import claiming, map_paths
from tests.support.programs import read_log, running, wait_until
from tests.support.scenes import read_map, write_envi


def test_gdal_and_spectral_python_see_names_and_colours(bundle, scene, classify, tmp_path, cli):
    result = cli.json("stream", bundle, scene.cube, "--out", tmp_path / "new" / "map.v2.hdr")
    header, expected = tmp_path / "new" / "map.v2.hdr", classify(scene.array)
    classes = open_bundle(bundle).manifest.classes
    image = spectral.open_image(str(header))
    np.testing.assert_array_equal(image.read_band(0), expected)
    assert [image.metadata["class names"][c.id] for c in classes] == [
        "Maize",
        "Soil",
        "Water",
        "Road",
    ]
    with rasterio.open(header.with_suffix(".img")) as dataset:
        assert [dataset.colormap(1)[c.id][:3] for c in classes] == [c.colour for c in classes]
        assert "Water" in dataset.tags(ns="ENVI")["class_names"]
    confidence = read_map(header.with_name("map.v2_confidence.hdr"))
    assert 0.25 <= confidence.min() < confidence.max() <= 1
    picture = np.array(Image.open(result["quicklook"]))
    np.testing.assert_array_equal(picture[::16, :640:16], palette(classes)[expected])
    legend = [(picture[:, 640:] == c.colour).all(axis=2).sum() for c in classes]
    assert legend == [14 * 14] * 4
    assert [c["pixels"] for c in result["cover"][1:]] == [(expected == c.id).sum() for c in classes]
    last = read_log(header)[-1]
    assert abs(float(last["time"]) - time.time()) < 600 and float(last["latency_ms"]) > 0


@pytest.mark.parametrize("source", ["in.tif", "in.img"])
@pytest.mark.parametrize("out", ["map.tif", "map.img"])
def test_georeferencing_carries_over(bundle, scene, classify, tmp_path, cli, source, out):
    place = {
        "crs": "EPSG:32616",
        "transform": rasterio.Affine(0.05, 0, 500_000, 0, -0.05, 4_480_000),
    }
    driver = "GTiff" if source.endswith("tif") else "ENVI"
    with rasterio.open(
        tmp_path / source, "w", driver, 40, 48, 24, dtype="uint16", **place
    ) as dataset:
        dataset.write(scene.array.transpose(2, 0, 1))
    cli("stream", bundle, tmp_path / source, "--out", tmp_path / out)
    with rasterio.open(tmp_path / out) as dataset:
        assert dataset.crs.to_epsg() == 32616
        assert dataset.transform.almost_equals(place["transform"])
        np.testing.assert_array_equal(dataset.read(1), classify(scene.array))
    assert open_cube(tmp_path / out).metadata.class_names[10] == "Water"


def test_nothing_is_overwritten(bundle, scene, tmp_path, cli):
    stream = ("stream", bundle, write_envi(tmp_path / "cube.hdr", scene.array), "--out")
    assert "is an input" in cli.refuses(*stream, tmp_path / "cube.hdr", "--force")
    (tmp_path / "map.csv").write_text("notes")
    assert "--force" in cli.refuses(*stream, tmp_path / "map.hdr")
    (tmp_path / "map_007.img").write_text("left by a power cut")
    for number in (8, 9):
        assert cli.json(*stream, tmp_path / "map.hdr", "--numbered")["map"].endswith(
            f"map_00{number}.hdr"
        )
    assert (tmp_path / "map.csv").read_text() == "notes"


def test_memory_does_not_grow_and_the_quicklook_spans_the_flight(
    bundle, scene, long_flight, tmp_path, monkeypatch
):
    Flight(bundle, scene.cube, out=tmp_path / "first.hdr").run()  # which imports things
    # With the queues small, anything that is kept for each line stands out.
    monkeypatch.setattr("edgehsi.runtime.backends.base.STEP_PIXELS", 640)
    monkeypatch.setattr("edgehsi.runtime.flight.pipeline._PIXELS_WAITING", 5120)
    source, expected = long_flight
    tracemalloc.start()
    Flight(bundle, source, out=tmp_path / "map.hdr", block=4).run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < source.with_suffix(".img").stat().st_size / 5
    colours = palette(open_bundle(bundle).manifest.classes)
    np.testing.assert_array_equal(
        np.array(Image.open(tmp_path / "map.png"))[:, :40], colours[expected[::8]]
    )


def test_a_small_map_is_enlarged_beyond_its_legend(bundle, scene, classify, tmp_path, cli):
    cli("stream", bundle, scene.cube, "--out", tmp_path / "map.hdr")
    picture, zoom = np.array(Image.open(tmp_path / "map.png")), 16
    colours = palette(open_bundle(bundle).manifest.classes)[classify(scene.array)]
    np.testing.assert_array_equal(picture[::zoom, : 40 * zoom : zoom], colours)
    assert 40 * zoom > picture.shape[1] / 2


@pytest.mark.parametrize("seed", range(5))
def test_after_sigkill_the_map_opens_and_is_a_true_beginning(bundle, long_flight, tmp_path, seed):
    (source, expected), out = long_flight, tmp_path / "map.hdr"
    with running(
        "stream", bundle, source, "--out", out, "--rate", 300, "--config", _patient(tmp_path)
    ):
        wait_until(out.exists)
        time.sleep(random.Random(seed).uniform(0, 1.2))
    labels = read_map(out)
    assert 0 < labels.size <= out.with_suffix(".img").stat().st_size
    np.testing.assert_array_equal(labels, expected[: len(labels)])


def _patient(folder):
    """A profile under which a busy test machine drops nothing."""
    (folder / "patient.yaml").write_text("queue_lines: 100000")
    return folder / "patient.yaml"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_flushes_and_exits_cleanly(bundle, long_flight, classify, tmp_path, number):
    source, out = long_flight[0], tmp_path / "map.hdr"
    with running(
        "stream",
        bundle,
        source,
        "--out",
        out,
        "--rate",
        100,
        "--json",
        "--config",
        _patient(tmp_path),
    ) as process:
        wait_until(lambda: out.exists() and len(read_map(out)) > 30)  # the header keeps up
        process.send_signal(number)
        summary, err = process.communicate()
    lines = (summary := json.loads(summary))["lines_in"]
    assert (process.returncode, summary["partial"], summary["lines_expected"]) == (0, True, 9600)
    assert f"partial: it was stopped after {lines} of 9600".encode() in err
    np.testing.assert_array_equal(read_map(out), classify(open_cube(source).read(0, lines)))


def test_a_full_disk_keeps_what_was_written(bundle, long_flight, tmp_path):
    (source, expected), out = long_flight, tmp_path / "map.hdr"

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_003, 1_000_003))

    with running("stream", bundle, source, "--out", out, preexec_fn=limit) as process:
        err = process.communicate()[1].decode()
    assert process.returncode == 1
    assert "the disk is full" in err and "Traceback" not in err
    labels = read_map(out)
    assert 1000 < len(read_map(tmp_path / "map_confidence.hdr")) <= len(labels) < len(expected)
    np.testing.assert_array_equal(labels, expected[: len(labels)])


def test_a_geotiff_named_after_its_source_holds_the_map(bundle, scene, classify, tmp_path, cli):
    (tmp_path / "raw_0").write_bytes(scene.cube.with_suffix(".img").read_bytes())
    cli(
        "stream",
        bundle,
        tmp_path / "raw_0",
        "--header",
        scene.cube,
        "--out",
        tmp_path / "raw_0.tif",
    )
    np.testing.assert_array_equal(read_map(tmp_path / "raw_0.tif"), classify(scene.array))


def test_a_slow_card_holds_nothing_up_and_shows_in_the_status(
    bundle, long_flight, tmp_path, monkeypatch
):
    """No sync ends until the status has shown 1,000 lines written, and unsaved, and has warned."""
    (source, expected), card, statuses = long_flight, threading.Event(), []
    monkeypatch.setattr(os, "fsync", lambda _: card.wait(60))
    monkeypatch.setattr("edgehsi.runtime.flight.monitor._BEHIND_SECONDS", 0.2)

    def watch(status):
        statuses.append(status)
        if min(status.lines_in, status.unsaved_lines) >= 1000 and "disk_behind" in [
            a.name for a in status.alarms
        ]:
            card.set()

    profile = FlightProfile(bundle, str(source), tmp_path / "map.hdr", rate=4000, queue_lines=10**5)
    Flight(config=profile).run(on_status=watch)
    assert card.is_set()
    assert statuses[0].lines_expected == 9600 and any(s.disk_minutes for s in statuses)
    np.testing.assert_array_equal(read_map(tmp_path / "map.hdr"), expected)


def test_a_failed_sync_ends_the_flight_and_a_failed_picture_does_not(
    bundle, long_flight, tmp_path, cli, monkeypatch
):
    def fail(*_):
        raise OSError(5, "Input/output error")

    monkeypatch.setattr("edgehsi.formats.outputs.map_picture.write_map_picture", fail)
    assert (
        cli.json("stream", bundle, long_flight[0], "--out", tmp_path / "a.hdr")["lines_in"] == 9600
    )
    assert "a.png: cannot be written" in cli.err
    monkeypatch.setattr(os, "fsync", fail)
    stream = ("stream", bundle, long_flight[0], "--out", tmp_path / "b.hdr", "--rate", 100)
    assert "Input/output error" in cli.refuses(*stream, status=1)


def test_a_live_map_is_locked(bundle, long_flight, scene, tmp_path, cli):
    out, live = tmp_path / "map.hdr", tmp_path / "map_001.hdr"
    with running("stream", bundle, long_flight[0], "--out", live, "--rate", 50):
        wait_until(live.exists)
        assert "another flight" in cli.refuses(
            "stream", bundle, scene.cube, "--out", live, "--force"
        )
        assert live.exists()
    assert cli.json("stream", bundle, scene.cube, "--out", live, "--force")["lines_in"] == 48
    paths = map_paths(out)
    with claiming(paths, True, False, ()) as first, claiming(paths, True, False, ()) as second:
        assert (first.base.name, second.base.name) == ("map_002", "map_003")
    assert not list(tmp_path.glob(".*.lock"))
