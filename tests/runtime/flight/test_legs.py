"""A flight that is cut into legs: every line of each is in its map and its recording."""

import errno
import socket

import numpy as np
import pytest

from edgehsi.formats.outputs.growing_raster import AppendOnlyFile
from tests.support.autopilot import Autopilot, on_loopback
from tests.support.programs import read_log
from tests.support.scenes import read_gdal, read_map, signatures, stored, write_envi
from tests.support.surveys import kind_at, leg, share_right

LEGS = ((150, 270), (420, 540), (690, 810))  # lines, at 100 a second
TRANSIT_LINES = 15  # from a mission's command to its arrival


@pytest.fixture
def mission(bundle, cli, tmp_path):
    """Flies a camera and an autopilot over known ground. Gives the summary, and the lines."""

    def run(commands, lines=900, lost=(), status=0):
        flown = leg(lines, step=0.06, sway=0.5)
        poses, cube = flown.poses(), signatures()[kind_at(*flown.ground(160))]
        cube = (cube + np.random.default_rng(0).normal(0, 60, cube.shape)).astype(np.uint16)
        listener, camera, sent = socket.create_server(("127.0.0.1", 0)), None, 0
        listener.setblocking(False)
        autopilot, due = Autopilot(track=lambda _: poses[min(sent, lines - 1)]), 0
        autopilot.camera_found = True  # the source would redial during a search for it

        def each_step(now):
            nonlocal camera, sent, due
            if autopilot.now and not camera:  # it has been heard while disarmed
                try:
                    camera, autopilot.armed = listener.accept()[0], True
                except BlockingIOError:
                    return
                camera.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                listener.close()
            if not camera or now < due or sent == lines:
                return
            if sent not in lost:
                camera.sendall(sent.to_bytes(2, "little") + stored(cube[sent : sent + 1]))
            if sent in commands:
                autopilot.video(commands[sent])
            # If this machine stalls, so does the aircraft.
            sent, due = sent + 1, max(due + 0.01, now)
            if sent == lines:
                camera.close()

        with on_loopback(autopilot, each_step) as address:
            summary = cli.json(
                *("stream", bundle, f"tcp://127.0.0.1:{listener.getsockname()[1]}"),
                *("--header", write_envi(tmp_path / "camera.hdr", cube[:1]), "--counter-bytes", 2),
                *("--mavlink", address, "--mavlink-pose-rate", 50, "--capture", "command"),
                *("--out", tmp_path / "map.hdr", "--record", tmp_path / "raw.hdr"),
                *("--give-up-seconds", 1),
                status=status,
            )
        cube[list(lost)] = 0
        return summary, cube

    return run


def commands(legs):
    return {start + TRANSIT_LINES: True for start, _ in legs} | {stop: False for _, stop in legs}


def test_three_legs_are_three_maps_that_georef_takes(mission, classify, cli, tmp_path):
    (tmp_path / "map_004.hdr").write_text("yesterday's")
    summary, cube = mission(commands(LEGS), lost=range(450, 460))
    assert (summary["lines_in"], summary["lines_dropped"]) == (900, 10)
    maps = [tmp_path / f"map_{number:03}.hdr" for number in (5, 6, 7)]
    assert [each["map"] for each in summary["legs"]] == list(map(str, maps))
    assert summary["map"] == str(maps[-1]) and not (tmp_path / "map.hdr").exists()
    whole = np.concatenate([classify(cube[:450]), np.zeros((10, 160)), classify(cube[460:])])
    for header, (start, stop), each in zip(maps, LEGS, summary["legs"], strict=True):
        first, end = each["first_line"], each["first_line"] + each["lines_in"]
        assert start - 40 <= first <= start and stop < end <= stop + 60
        assert np.array_equal(read_gdal(tmp_path / each["recording"]), cube[first:end])
        assert np.array_equal(read_map(header), whole[first:end])
        numbers = [(int(row["line"]), int(row["counter"])) for row in read_log(header)]
        assert numbers == list(enumerate(range(first, end)))
    mosaic = tmp_path / "mosaic.tif"
    placed = cli.json("georef", *maps, "--fov", 36.5, "--ground", 0, "--out", mosaic)
    assert placed["lines_placed"] > 0.95 * sum(e["lines_classified"] for e in summary["legs"])
    assert share_right(mosaic) > 0.95


def test_later_legs_are_recorded_after_the_map_has_failed(mission, tmp_path, monkeypatch):
    append = AppendOnlyFile.append

    def failing(self, data):
        if self.path.name.startswith("map"):
            raise OSError(errno.EIO, "Input/output error")
        append(self, data)

    monkeypatch.setattr(AppendOnlyFile, "append", failing)
    summary, cube = mission({20: True, 40: False, 170: True}, lines=200, status=1)
    assert "stream each leg's recording" in summary["error"] and len(summary["legs"]) == 2
    first = summary["legs"][1]["first_line"]
    assert first < 170 and np.array_equal(read_gdal(tmp_path / "raw_002.hdr"), cube[first:])


def test_a_dead_link_keeps_every_line(bundle, scene, classify, cli, tmp_path, monkeypatch):
    # Its lines wait for the link, and then reach the recorder all at once.
    monkeypatch.setattr("edgehsi.runtime.sinks.raw_recorder._WAITING_BYTES", 1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        flags = ("--mavlink", f"tcp:127.0.0.1:{deaf.getsockname()[1]}", "--capture", "armed")
        flags += ("--record", tmp_path / "raw.hdr")
        said = cli("stream", bundle, scene.cube, "--rate", 200, "--out", tmp_path / "m.tif", *flags)
    assert "not_heard" in cli.alarms and "m_001.tif: 48 lines" in said
    assert np.array_equal(read_map(tmp_path / "m_001.hdr"), classify(scene.array))
    assert np.array_equal(read_gdal(tmp_path / "raw_001.hdr"), scene.array)


def test_a_flight_with_no_leg_says_why(bundle, scene, cli, tmp_path):
    stream = ("stream", bundle, scene.cube, "--out", tmp_path / "m.hdr", "--capture")
    assert "needs an autopilot" in cli.refuses(*stream, "armed", "--rate", 200)
    assert "always, armed" in cli.refuses(*stream, "legs")
    with on_loopback(Autopilot("px4")) as address:
        assert "rehearse with --rate" in cli.refuses(*stream, "armed", "--mavlink", address)
        summary = cli.json(*stream, "command", "--mavlink", address, "--rate", 200, status=1)
    assert "no capture was started" in summary["error"] and not list(tmp_path.iterdir())
