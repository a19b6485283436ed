"""`Flight`, as a program uses it."""

import errno
import json
import socket
import threading
import urllib.request

import numpy as np
import pytest

import edgehsi
from edgehsi import EdgeHSIError, Flight, InputError
from edgehsi.formats.outputs.growing_raster import AppendOnlyFile
from edgehsi.runtime.classifier.core import Core
from tests.support.autopilot import Autopilot, on_loopback
from tests.support.programs import read_log, wait_until
from tests.support.scenes import WAVELENGTHS, read_gdal, read_map, write_envi


@pytest.fixture
def flight(bundle, scene, tmp_path):
    def make(name="map", **keys):
        return Flight(bundle, **{"header": scene.cube, "out": tmp_path / f"{name}.hdr"} | keys)

    return make


def names(flight):
    return [alarm.name for alarm in flight.alarms]


def test_pushed_frames_give_all_that_stream_does(flight, scene, classify, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    autopilot, frame = Autopilot("px4"), np.empty(scene.array.shape[:0:-1], scene.array.dtype)
    with on_loopback(autopilot) as address:
        keys = {"record": tmp_path / "raw.hdr", "watch": ["Water"], "view": port, "fov": 30}
        with flight(mavlink=address, **keys) as flying:
            wait_until(lambda: autopilot.now > 0.2)
            for counter, line in enumerate(scene.array):
                frame[:] = line.T  # the camera uses its buffer again
                if counter != 30:
                    flying.push(frame.T, counter=counter)
            wait_until(lambda: flying.finds and "lines_dropped" in names(flying))
            wait_until(lambda: "HSI: Lines are being lost. Lower the rate" in autopilot.texts())
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            state = json.load(opener.open(f"http://127.0.0.1:{port}/state"))
            threads = {thread.name for thread in threading.enumerate()}
    (shown,) = state["alarms"]
    assert (shown["name"], shown["severity"]) == ("lines_dropped", "critical") and shown["age"] >= 0
    assert {"flight", "reader", "writer", "status", "mavlink", "finds", "view"} <= threads
    assert len([name for name in threads if name.startswith("Thread")]) == 1  # the autopilot's
    expected = [classify(scene.array[:30]), np.zeros((1, 40)), classify(scene.array[31:])]
    np.testing.assert_array_equal(read_map(flying.summary.map), np.concatenate(expected))
    np.testing.assert_array_equal(read_gdal(tmp_path / "raw.hdr")[:30], scene.array[:30])
    assert read_log(flying.summary.map)[5]["latitude_deg"] and flying.finds[0].coordinates


def test_two_flights_share_a_process_and_no_alarm(flight, scene, tmp_path):
    bare = write_envi(tmp_path / "bare.hdr", scene.array[:1])
    with flight("one") as one, flight("two", header=bare) as two:
        for counter in (0, 1, 5):
            one.push(scene.array[counter], counter=counter)
            two.push(scene.array[counter])
    assert (names(one), names(two)) == (["lines_dropped"], ["no_wavelengths"])
    assert (one.summary.totals.lines_in, two.summary.totals.lines_in) == (6, 3)


@pytest.mark.parametrize(("wait", "lines"), [(False, 1), (True, 1), (False, 48)])
def test_a_camera_is_never_held_up_unless_it_asks(
    flight, scene, tmp_path, monkeypatch, wait, lines
):
    step, free = Core.step, threading.Event()
    monkeypatch.setattr(Core, "step", lambda *given: (free.wait(10), step(*given))[1])
    if lossless := wait or lines > 4:
        threading.Timer(0.2, free.set).start()
    with flight(queue_lines=4, block=1, record=tmp_path / "raw.hdr") as flying:
        for start in range(0, 48, lines):
            flying.push(scene.array[start : start + lines], wait=wait)
        free.set()
    totals = flying.summary.totals
    assert totals.lines_in == 48 and (totals.lines_dropped == 0) == lossless
    assert names(flying) == ["lines_dropped"] * (not lossless)
    np.testing.assert_array_equal(read_gdal(tmp_path / "raw.hdr"), scene.array)


def test_a_source_is_flown_by_run_or_behind_a_with_block(bundle, scene, classify, tmp_path):
    (tmp_path / "flight.yaml").write_text(f"bundle: {bundle}\nout: a.hdr\nrate: 1")
    summary = Flight(source=scene.cube, config=tmp_path / "flight.yaml", rate=None).run()
    np.testing.assert_array_equal(read_map(summary.map), classify(scene.array))
    with Flight(bundle, scene.cube, out=tmp_path / "b.hdr", rate=20) as flying:
        wait_until(lambda: flying.status.lines_per_second)
    assert flying.summary.partial and names(flying) == ["map_partial"]


def test_each_mistake_is_explained_and_destroys_nothing(flight, bundle, scene, tmp_path):
    def refusal(action, kind=InputError):
        with pytest.raises(kind) as caught:
            action()
        return str(caught.value)

    assert "Did you mean 'record'" in refusal(lambda: flight(recrod="raw.hdr"))
    assert "'rate' is too large" in refusal(lambda: flight(rate=2e9))
    assert "'rate' must be above 0" in refusal(lambda: flight(rate=0))
    assert "'header'" in refusal(Flight(bundle, out=tmp_path / "map.hdr").__enter__)
    assert "'with' block" in refusal(lambda: flight().push(scene.array), EdgeHSIError)
    with flight() as flying:
        assert "push frame.T" in refusal(lambda: flying.push(scene.array[0].T))
        assert "'data type'" in refusal(lambda: flying.push(scene.array * 0.5))
        assert "another flight" in refusal(flight(force=True).__enter__)
        flying.push(scene.array[:0])
        flying.push(scene.array)
    assert "is over" in refusal(lambda: flying.push(scene.array), EdgeHSIError)
    assert "only once" in refusal(flying.__enter__, EdgeHSIError)
    assert "already exists" in refusal(flight().__enter__)
    assert len(read_map(tmp_path / "map.hdr")) == 48
    with pytest.raises(EdgeHSIError, match="gave no whole line"), flight("empty"):
        pass


def test_the_program_s_own_error_comes_through_and_the_map_is_kept(flight, scene, tmp_path):
    with pytest.raises(KeyError), flight() as flying:
        flying.push(scene.array)
        raise KeyError
    assert len(read_map(tmp_path / "map.hdr")) == 48


@pytest.mark.parametrize("recorded", [False, True])
def test_a_push_says_when_nothing_is_saved_any_more(flight, scene, tmp_path, monkeypatch, recorded):
    append, failing = AppendOnlyFile.append, ["map"]

    def full(self, data):
        if self.path.name.startswith(tuple(failing)):
            raise OSError(errno.ENOSPC, "No space left on device")
        append(self, data)

    monkeypatch.setattr(AppendOnlyFile, "append", full)
    flying = flight(record=tmp_path / "raw.hdr" if recorded else None)
    with pytest.raises(EdgeHSIError, match="the disk is full") as caught, flying:
        for _ in range(10_000):
            flying.push(scene.array, wait=True)
            if "map_stopped" in names(flying):
                failing.append("raw")
    assert "whole map" not in str(caught.value)
    assert ("nothing_saved" in names(flying)) == recorded
    assert not [alarm for alarm in flying.alarms if "goes on" in alarm.long]


def test_the_header_s_gains_and_no_data_count_as_in_stream(bundle, scene, cli, tmp_path):
    """For `Flight` and for `StreamClassifier`."""
    gains, counts = np.tile([0.5, 0.25], 12), scene.array.copy()
    counts = (counts / gains).astype(np.uint16)
    counts[7, 3] = 77
    fields = f"data gain values = {{{', '.join(map(str, gains))}}}\ndata ignore value = 77"
    cube = write_envi(tmp_path / "gains.hdr", counts, wavelengths=WAVELENGTHS, extra=fields)
    cli("stream", bundle, cube, "--out", tmp_path / "stream.hdr")
    expected = read_map(tmp_path / "stream.hdr")
    assert expected[7, 3] == 0 and (expected == scene.truth)[scene.truth > 0].mean() > 0.9
    with Flight(bundle, header=cube, out=tmp_path / "map.hdr") as flying:
        flying.push(counts)
    for name in ("{}.img", "{}_confidence.img"):
        ours, theirs = ((tmp_path / name.format(n)).read_bytes() for n in ("map", "stream"))
        assert ours == theirs
    with edgehsi.StreamClassifier(bundle, header=cube) as classifier:
        rows = classifier.push(counts), classifier.flush()
    np.testing.assert_array_equal(np.concatenate([each.labels for each in rows]), expected)
