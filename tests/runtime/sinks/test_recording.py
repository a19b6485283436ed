"""`--record`."""

import errno
import itertools
import os
import shutil
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
import spectral

from edgehsi import EdgeHSIError
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.outputs.growing_raster import AppendOnlyFile, RawRecording
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.flight.flight import Flight
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.disk import DiskUse
from edgehsi.runtime.sinks.map_writer import RasterSink
from tests.support.scenes import WAVELENGTHS, read_gdal, read_map, stored, write_envi
from tests.support.servers import beside, framed, server


@pytest.fixture
def fly(cli, bundle, scene, tmp_path):
    """Records what a server sends, and gives the summary."""

    def run(data, *flags, header=scene.cube):
        files = ("--out", tmp_path / "map.hdr", "--record", tmp_path / "raw.hdr")
        with server(data) as address:
            more = ("--header", header, "--give-up-seconds", 0.3, *flags)
            return cli.json("stream", bundle, address, *files, *more)

    return run


@pytest.mark.parametrize(("interleave", "order", "dtype"), [("bil", "<", "u2"), ("bip", ">", "f4")])
def test_a_pipes_lines_are_kept_with_what_they_mean(
    interleave, order, dtype, cli, bundle, scene, tmp_path
):
    cube, fifo = np.tile(scene.array, (20, 1, 1)).astype(dtype), tmp_path / "fifo"
    cube += np.arange(len(cube), dtype=dtype)[:, None, None]
    header = write_envi(tmp_path / "c.hdr", cube, interleave, order, wavelengths=WAVELENGTHS)
    os.mkfifo(fifo)
    with beside(lambda: fifo.write_bytes(stored(cube, interleave, order))):
        files = ("--out", tmp_path / "map.hdr", "--record", tmp_path / "raw.hdr")
        assert "Recorded 960 lines" in cli("stream", bundle, fifo, "--header", header, *files)
    peer = spectral.open_image(str(tmp_path / "raw.hdr"))
    assert np.array_equal(peer[:, :, :], cube) and np.allclose(peer.bands.centers, WAVELENGTHS)


@pytest.mark.parametrize("extra", ["", "data ignore value = 9"])
def test_gaps_and_breaks_come_back_when_it_is_streamed(extra, fly, cli, bundle, scene, tmp_path):
    header = write_envi(tmp_path / "c.hdr", scene.array, extra=extra, wavelengths=WAVELENGTHS)
    counters = [*range(40_000, 40_010), *range(40_015, 40_030), *range(23)]
    live = fly(framed(scene.array, counters), "--counter-bytes", 2, header=header)
    raw = read_gdal(tmp_path / "raw.hdr")
    assert np.array_equal(np.delete(raw, np.s_[10:15], 0), scene.array)
    assert (raw[10:15] == (9 if extra else 0)).all()
    for n, flags in enumerate([(), ("--block", 1), ("--rate", 500)]):
        out = tmp_path / f"again{n}.hdr"
        again = cli.json("stream", bundle, tmp_path / "raw.hdr", "--out", out, *flags)
        assert again["lines_dropped"] == live["lines_dropped"] == 5
        assert np.array_equal(read_map(out), read_map(tmp_path / "map.hdr"))
        scores = (read_map(tmp_path / f"{name}_confidence.hdr") for name in ("map", out.stem))
        assert np.allclose(*scores, 0, 1e-5)


@pytest.mark.parametrize("paced", [False, True])
def test_lines_that_inference_drops_are_recorded(
    paced, fly, cli, bundle, scene, tmp_path, monkeypatch
):
    step, cube = Core.step, np.tile(scene.array, (10, 1, 1))
    monkeypatch.setattr(Core, "step", lambda *given: (time.sleep(0.05), step(*given))[1])
    (tmp_path / "flight.yaml").write_text("queue_lines: 8\nblock: 2")
    flags = ("--config", tmp_path / "flight.yaml")
    if paced:
        source = write_envi(tmp_path / "c.hdr", cube, wavelengths=WAVELENGTHS)
        files = ("--out", tmp_path / "map.hdr", "--record", tmp_path / "raw.hdr")
        result = cli.json("stream", bundle, source, "--rate", 2000, *files, *flags)
    else:
        result = fly(stored(cube), *flags)
    assert result["lines_dropped"] > 100 and result["lines_in"] == len(cube)
    assert np.array_equal(read_gdal(tmp_path / "raw.hdr"), cube)


@pytest.mark.parametrize("fault", ["full", "slow", "kept for the map"])
def test_a_bad_disk_stops_the_recording_and_not_the_map(
    fault, fly, cli, scene, classify, tmp_path, monkeypatch
):
    append, raw = AppendOnlyFile.append, tmp_path / "raw.img"
    line, freed = scene.array[0].nbytes, threading.Event()

    def failing(self, data):
        if self.path == raw and raw.stat().st_size >= 10 * line:
            if fault == "full":
                append(self, data[:100])
                raise OSError(errno.ENOSPC, "No space left on device")
            freed.wait(0.5)
            freed.set()
        append(self, data)

    def shrinking(path):
        used = raw.stat().st_size if raw.exists() else 0
        return SimpleNamespace(free=40 * line - used)

    if fault == "kept for the map":
        monkeypatch.setattr(shutil, "disk_usage", shrinking)
    else:
        monkeypatch.setattr(AppendOnlyFile, "append", failing)
    if fault == "slow":
        monkeypatch.setattr("edgehsi.runtime.sinks.raw_recorder._WAITING_BYTES", 20 * line)
    result = fly(stored(scene.array))
    assert fault in result["recording_stopped"] and "recording_stopped" in cli.alarms
    assert np.array_equal(read_map(tmp_path / "map.hdr"), classify(scene.array))
    kept = read_gdal(tmp_path / "raw.hdr")
    assert 10 <= len(kept) == result["lines_recorded"] == raw.stat().st_size / line < 48
    assert np.array_equal(kept, scene.array[: len(kept)])


@pytest.mark.parametrize("method", ["append", "sync", "close"])
def test_any_error_of_the_recording_is_told(
    method, fly, cli, scene, classify, tmp_path, monkeypatch
):
    def broken(*_):
        raise ValueError("a fault of our own")

    monkeypatch.setattr(RawRecording, method, broken)
    monkeypatch.setattr("edgehsi.runtime.sinks.raw_recorder.SYNC_SECONDS", 0.01)
    assert "a fault of our own" in fly(stored(scene.array))["recording_stopped"]
    assert "recording_stopped" in cli.alarms
    assert np.array_equal(read_map(tmp_path / "map.hdr"), classify(scene.array))


@pytest.mark.parametrize(
    ("owner", "method", "error"),
    [
        (RasterSink, "write", OSError(errno.ENOSPC, "No space left on device")),
        (RasterSink, "sync", OSError(errno.EIO, "Input/output error")),
        (Core, "step", EdgeHSIError("CUDA failed")),
        (Core, "prepare", MemoryError("no memory")),
    ],
)
def test_the_recording_outlives_the_map(
    owner, method, error, cli, bundle, scene, tmp_path, monkeypatch
):
    sound, calls = getattr(owner, method), itertools.count()

    def failing(*arguments):
        if next(calls) >= 2:
            raise error
        return sound(*arguments)

    monkeypatch.setattr(owner, method, failing)
    monkeypatch.setattr("edgehsi.runtime.sinks.map_writer.SYNC_SECONDS", 0.01)
    files = ("--out", tmp_path / "map.hdr", "--record", tmp_path / "raw.hdr")
    result = cli.json("stream", bundle, scene.cube, *files, "--rate", 80, status=1)
    assert np.array_equal(read_gdal(tmp_path / "raw.hdr"), scene.array)
    assert (
        result["lines_recorded"] == 48 and result["partial"] and error.args[-1] in result["error"]
    )
    assert "map_stopped" in cli.alarms


@pytest.mark.parametrize("one_disk", [True, False])
def test_the_minutes_of_disk_count_the_recording(
    one_disk, bundle, scene, tmp_path, monkeypatch, events
):
    raw_line, map_line, free = scene.array[0].nbytes, 40 * 9 + 130, 2_000_000
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=free))
    if not one_disk:
        monkeypatch.setattr(DiskUse, "recording_beside", lambda _, *use: DiskUse(*use))
    flight = write_envi(tmp_path / "long.hdr", np.tile(scene.array, (50, 1, 1)))
    profile = FlightProfile(
        bundle, str(flight), tmp_path / "m.hdr", rate=200, record=tmp_path / "r.hdr"
    )
    stop, minutes = threading.Event(), []

    def note(status):
        minutes.append(status.disk_minutes)
        if len(minutes) == 2:
            stop.set()

    Flight(config=profile).run(stop, note)
    lines = free / 2 / (raw_line + map_line) if one_disk else free / raw_line
    assert minutes[1] == pytest.approx(lines / 200 / 60, rel=0.45)
    assert AlarmKind.RECORDING_NEARLY_FULL in [event.kind for event in events]


def test_no_recording_is_replaced_unasked(cli, bundle, scene, tmp_path):
    def flags(record, out="map.hdr"):
        return (
            "stream",
            bundle,
            scene.cube,
            "--out",
            tmp_path / out,
            "--record",
            tmp_path / record,
        )

    paced = ("--rate", 1000)
    (tmp_path / "raw.img").write_text("last week's")
    (tmp_path / "raw_004.hdr").touch()
    assert "already exists" in cli.refuses(*flags("raw.hdr"), *paced)
    assert "is an input" in cli.refuses(*flags(scene.cube), *paced, "--force")
    assert "map's own files" in cli.refuses(*flags("map_confidence.hdr"), *paced)
    assert "a recording already" in cli.refuses(*flags("new.hdr"))
    result = cli.json(*flags("raw.hdr"), *paced, "--numbered")
    assert result["map"].endswith("map_005.hdr") and result["recording"].endswith("raw_005.hdr")
    assert (tmp_path / "raw.img").read_text() == "last week's"
    cli(*flags("raw.hdr"), *paced, "--force")
    assert np.array_equal(read_gdal(tmp_path / "raw.hdr"), scene.array)


def test_a_followed_file_that_is_yet_to_appear_is_spared(cli, bundle, scene, tmp_path):
    source = (tmp_path / "raw.img", "--follow", "--header", scene.cube)
    files = ("--out", tmp_path / "map.hdr", "--record", tmp_path / "raw.hdr", "--force")
    assert "is an input" in cli.refuses("stream", bundle, *source, *files)
