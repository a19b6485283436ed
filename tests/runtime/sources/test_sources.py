"""Every source gives the file's map, and accounts for every line."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import threading
import time
from dataclasses import replace

import numpy as np
import pytest

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.cubes.cube import Layout
from edgehsi.runtime.backends.stepper import Stepper
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sources.kinds import open_source
from edgehsi.runtime.sources.receiver import LineBuffers
from tests.support.programs import read_log, running, wait_until
from tests.support.scenes import read_map, stored, write_envi
from tests.support.servers import beside, framed, server

LINE = 40 * 24 * 2


@pytest.fixture
def fly(cli, bundle, scene, tmp_path):
    """Streams a source; gives the summary, the map and each line's flag."""

    def run(source, *flags, profile="", header=scene.cube):
        (tmp_path / "flight.yaml").write_text(f"give_up_seconds: 0.7\n{profile}")
        out = tmp_path / "map.hdr"
        settings = ("--header", header, "--config", tmp_path / "flight.yaml")
        result = cli.json("stream", bundle, source, "--out", out, *settings, *flags)
        labels, log = read_map(out), read_log(out)
        assert (
            result["lines_classified"] + result["lines_dropped"]
            == result["lines_in"]
            == len(labels)
        )
        assert [int(row["line"]) for row in log] == list(range(len(labels)))
        lost = [row["flags"] in ("dropped", "missing") for row in log]
        blank = [int(row["bad_pixels"]) == labels.shape[1] for row in log]
        np.testing.assert_array_equal(np.logical_or(lost, blank), ~labels.any(axis=1))
        assert sum(lost) == result["lines_dropped"]
        return result, labels, [row["flags"] for row in log]

    return run


@pytest.fixture
def expected(classify, scene):
    return classify(scene.array)


@pytest.fixture
def slow(monkeypatch):
    """Holds inference to 500 lines a second."""
    feed = Stepper.feed
    monkeypatch.setattr(Stepper, "feed", lambda s, x, v: time.sleep(len(v) / 500) or feed(s, x, v))


@pytest.mark.parametrize("flags", [(), ("--block", 1), ("--block", 100), ("--rate", 500)])
def test_a_recording(fly, scene, expected, flags):
    np.testing.assert_array_equal(fly(scene.cube, *flags)[1], expected)


def test_a_bare_file_with_a_header_from_elsewhere(fly, scene, expected, tmp_path):
    (tmp_path / "dump.bin").write_bytes(stored(scene.array))
    np.testing.assert_array_equal(fly(tmp_path / "dump.bin")[1], expected)


def test_standard_input_with_a_torn_last_line(bundle, scene, expected, tmp_path):
    header = write_envi(tmp_path / "layout.hdr", scene.array, "bip", ">", offset=5000)
    arguments = ("stream", bundle, "-", "--header", header, "--out", tmp_path / "map.hdr", "--json")
    with running(*arguments, stdin=subprocess.PIPE) as process:
        out, err = process.communicate((tmp_path / "layout.img").read_bytes() + b"torn")
    assert (process.returncode, json.loads(out)["torn_bytes"]) == (0, 4)
    assert b"torn (4 of 1920 bytes)" in err
    np.testing.assert_array_equal(read_map(tmp_path / "map.hdr"), expected)


def test_a_fifo_that_stalls_and_outruns_inference_loses_nothing(
    fly, scene, expected, tmp_path, slow, cli, monkeypatch
):
    monkeypatch.setattr(AlarmKind.STALLED, "rule", replace(AlarmKind.STALLED.rule, delay=0.1))
    os.mkfifo(tmp_path / "fifo")

    def write():
        with (tmp_path / "fifo").open("wb", buffering=0) as fifo:
            fifo.write(stored(scene.array)[:777])
            time.sleep(1)
            fifo.write(stored(scene.array)[777:])

    with beside(write):
        np.testing.assert_array_equal(fly(tmp_path / "fifo", profile="queue_lines: 1")[1], expected)
    assert "stalled" in cli.alarms


def test_a_file_that_is_still_growing(fly, scene, expected, tmp_path, cli):
    header = tmp_path / "early.hdr"
    header.write_text(scene.cube.read_text().replace("lines = 48", "lines = 0"))

    def record():
        with (tmp_path / "live.raw").open("wb", buffering=0) as file:
            for piece in np.array_split(np.frombuffer(stored(scene.array) + b"xx", np.uint8), 23):
                file.write(piece)
                time.sleep(0.02)

    with beside(record):
        result, labels, _ = fly(tmp_path / "live.raw", "--follow", header=header)
    np.testing.assert_array_equal(labels, expected)
    assert result["torn_bytes"] == 2


def test_tcp(fly, scene, expected):
    with server(stored(scene.array), pause=0.3) as address:
        np.testing.assert_array_equal(fly(address)[1], expected)


def test_tcp_reconnects_and_a_torn_line_keeps_its_row(fly, scene, classify):
    data = stored(scene.array)
    with server(data[: 20 * LINE + 9], b"", data[21 * LINE :]) as address:
        _, labels, flags = fly(address)
    assert flags[19:23] == ["", "missing", "restart", ""]
    np.testing.assert_array_equal(labels[:20], classify(scene.array[:20]))
    np.testing.assert_array_equal(labels[21:], classify(scene.array[21:]))


def test_a_counter_makes_gaps_exact_across_a_wrap_and_a_reconnection(
    fly, scene, classify, tmp_path
):
    counters = (np.arange(48) + 65_520).astype(np.uint16).tolist()
    pieces = [
        framed(scene.array[part], counters[part])
        for part in (slice(10), slice(10, 14), slice(19, 48))
    ]
    with server(pieces[0], pieces[1] + pieces[2]) as address:
        _, labels, flags = fly(address, profile="counter_bytes: 2")
    assert flags == [""] * 14 + ["missing"] * 5 + ["restart"] + [""] * 28
    np.testing.assert_array_equal(labels[:14], classify(scene.array[:14]))
    assert read_log(tmp_path / "map.hdr")[47]["counter"] == str(counters[47])


def test_without_a_counter_the_rate_estimates_an_outage(fly, scene):
    with server(stored(scene.array[:9]), stored(scene.array[9:]), pause=0.3) as address:
        result, _, flags = fly(address, "--rate", 100)
    assert result["lines_classified"] == 48
    assert flags.count("missing") >= 25


@pytest.mark.parametrize("kind", ["paced", "tcp"])
def test_overload_drops_whole_runs_and_keeps_row_n_as_line_n(
    fly, scene, classify, tmp_path, slow, kind
):
    cube, settings = np.tile(scene.array, (12, 1, 1)), "queue_lines: 30\nblock: 4"
    if kind == "paced":
        result, labels, flags = fly(
            write_envi(tmp_path / "long.hdr", cube), "--rate", 4000, profile=settings
        )
    else:
        with server(stored(cube)) as address:
            result, labels, flags = fly(address, profile=settings)
    assert result["lines_in"] == len(cube)
    assert result["lines_dropped"] >= 30
    edges = np.flatnonzero(np.diff(np.r_[True, np.array(flags) == "dropped", True]))
    for start, stop in edges.reshape(-1, 2):
        np.testing.assert_array_equal(labels[start:stop], classify(cube[start:stop]))


def test_sources_that_cannot_work(bundle, scene, tmp_path, cli):
    stream, out = ("stream", bundle), ("--out", tmp_path / "map.hdr", "--give-up-seconds", 0.2)
    assert "--header" in cli.refuses(*stream, "-", *out)
    assert "tcp://HOST:PORT" in cli.refuses(*stream, "tcp://127.0.0.1", *out)
    assert "not a kind of source" in cli.refuses(*stream, "udp://127.0.0.1:1", *out)
    assert "BSQ" in cli.refuses(
        *stream, "-", "--header", write_envi(tmp_path / "b.hdr", scene.array, "bsq"), *out
    )
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "refused" in cli.refuses(*stream, address, "--header", scene.cube, *out, status=1)
    assert not list(tmp_path.glob("map*"))


def test_a_borrowed_header_does_not_end_the_flight_at_its_own_dark_lines(
    fly, scene, expected, tmp_path
):
    header = write_envi(tmp_path / "earlier.hdr", scene.array, extra="autodarkstartline = 20")
    with server(stored(scene.array)) as address:
        result, labels, _ = fly(address, header=header)
    np.testing.assert_array_equal(labels, expected)
    assert result["torn_bytes"] == 0 and result["torn_bytes"] is not False


def test_following_stops_at_a_files_own_dark_lines(bundle, scene, tmp_path, cli):
    own = write_envi(tmp_path / "own.hdr", scene.array, extra="autodarkstartline = 20")
    flags = ("--out", tmp_path / "map.hdr", "--follow", "--give-up-seconds", 0.1)
    assert cli.json("stream", bundle, own, *flags)["lines_in"] == 20


def test_a_followed_file_that_is_replaced_is_an_error(bundle, scene, tmp_path, cli):
    live, out = write_envi(tmp_path / "live.hdr", scene.array), tmp_path / "map.hdr"

    def restart():
        wait_until(out.exists)
        write_envi(tmp_path / "new.hdr", scene.array).with_suffix(".img").replace(
            tmp_path / "live.img"
        )

    with beside(restart):
        assert "anew" in cli.refuses("stream", bundle, live, "--out", out, "--follow", status=1)
    assert len(read_map(out)) == 48


def test_a_short_counter_that_resets_invents_no_rows(fly, scene):
    with server(framed(scene.array, [*range(24), *range(24)])) as address:
        assert fly(address, profile="counter_bytes: 2")[2] == [""] * 24 + ["restart"] + [""] * 23


@pytest.mark.parametrize("wild", [20 + 65_536, 20 + 64, 4])
def test_one_garbled_counter_changes_nothing(fly, scene, expected, wild):
    with server(framed(scene.array, [*range(20), wild, *range(21, 48)], 4)) as address:
        np.testing.assert_array_equal(fly(address, "--counter-bytes", 4)[1], expected)


def test_a_reset_from_the_upper_half_of_a_short_counter(fly, scene):
    with server(framed(scene.array, [*range(40_046, 40_070), *range(24)])) as address:
        assert fly(address, "--counter-bytes", 2)[2] == [""] * 24 + ["restart"] + [""] * 23


def test_a_server_that_falls_silent_is_dialled_again_and_then_given_up(fly, scene, cli):
    held = []

    def serve():
        for part in (scene.array[:0], scene.array[:30], scene.array[30:]):
            held.append(listener.accept()[0])
            held[-1].sendall(stored(part))

    with socket.create_server(("127.0.0.1", 0)) as listener, beside(serve):
        address = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        assert fly(address, "--give-up-seconds", 2)[0]["lines_classified"] == 48
    assert "went silent" in cli.err and "gave_up" in cli.alarms
    for connection in held:
        connection.close()


@pytest.mark.parametrize("writer", ["finishes its line", "never finishes", "never pauses"])
def test_a_stop_takes_what_the_pipe_had_accepted(bundle, scene, classify, tmp_path, writer):
    cube, out = np.tile(scene.array, (10, 1, 1)), tmp_path / "map.hdr"
    data, fifo = stored(cube), tmp_path / "fifo"
    os.mkfifo(fifo)
    flags = ("--header", scene.cube, "--out", out, "--block", 1, "--json")
    with running("stream", bundle, fifo, *flags) as process, fifo.open("wb", buffering=0) as pipe:
        sent = pipe.write(data[:-100])
        process.send_signal(signal.SIGTERM)
        if writer == "finishes its line":
            time.sleep(0.3)
            sent += pipe.write(data[-100:])
        with contextlib.suppress(BrokenPipeError):
            while writer == "never pauses":
                sent += pipe.write(data[sent % len(data) :][:1000])
        summary, err = process.communicate()
    lines, torn, unread = (
        json.loads(summary)[k] for k in ("lines_in", "torn_bytes", "unread_bytes")
    )
    assert process.returncode == 0
    assert (torn > 0) == (b"whose end never came" in err) == (writer == "never finishes")
    if writer == "never pauses":
        assert 480 * LINE <= lines * LINE + unread <= sent
        assert (unread > 0) == (b"left in the pipe" in err)
    else:
        assert lines * LINE + torn == sent
        np.testing.assert_array_equal(read_map(out), classify(cube[:lines]))


def test_a_preallocated_file_is_followed_as_it_is_filled_in(fly, scene, classify, tmp_path, cli):
    cube, live = scene.array.copy(), tmp_path / "live.raw"
    cube[30:33] = cube[-1, 30:, -1] = 0  # zeros that the camera really gave
    live.write_bytes(stored(cube[:12]) + bytes(100 * LINE))

    def record():
        wait_until((tmp_path / "map.hdr").exists)
        with live.open("r+b", buffering=0) as file:
            file.seek(12 * LINE)
            for piece in np.array_split(np.frombuffer(stored(cube[12:]), np.uint8), 23):
                file.write(piece)
                time.sleep(0.01)

    with beside(record):
        _, labels, flags = fly(live, "--follow", "--max-novelty", "inf")
    np.testing.assert_array_equal(labels, classify(cube, max_novelty=np.inf))
    assert flags == ["backlog"] * 12 + [""] * 36
    assert [bool(row["time"]) for row in read_log(tmp_path / "map.hdr")] == [False] * 12 + [
        True
    ] * 36
    assert {"lines_untimed", "lines_left_out"} <= set(cli.alarms)
    assert "12 lines" in cli.err and "64 lines" in cli.err


def test_a_flight_of_no_lines_is_a_failure(bundle, scene, tmp_path, cli):
    (tmp_path / "live.raw").write_bytes(b"\1" * 100)
    flags = (
        "--follow",
        "--header",
        scene.cube,
        "--give-up-seconds",
        0.1,
        "--out",
        tmp_path / "m.hdr",
    )
    result = cli.json("stream", bundle, tmp_path / "live.raw", *flags, status=1)
    assert (result["lines_in"], result["map"]) == (0, None)
    assert "no whole line" in result["error"]


def test_stopping_a_long_flight_does_not_blame_the_camera(scene, events):
    stop = threading.Event()
    with server(stored(scene.array), hold=0.8) as address:
        source = open_source(address, FlightProfile(header=scene.cube, give_up_seconds=0.2))
        threading.Timer(0.5, stop.set).start()
        assert sum(len(lines.raw) for lines in source.read(16, stop)) == 48
    assert not events


def test_a_server_s_lines_reach_the_step_where_they_were_received(scene):
    profile = FlightProfile(header=scene.cube, give_up_seconds=0.1, gather_ms=500, counter_bytes=2)
    with server(framed(scene.array, range(48))) as address:
        kept = list(open_source(address, profile).read(16, threading.Event()))
    assert all(isinstance(lines.raw.base.base, memoryview) for lines in kept)  # no copy has that
    assert [(len(lines.raw), lines.counter) for lines in kept] == [(16, 0), (16, 16), (16, 32)]
    assert np.array_equal(np.concatenate([lines.raw for lines in kept]), scene.array)


def test_a_slab_is_used_again_only_when_none_of_its_lines_is_kept():
    buffers = LineBuffers(Layout(4, 3, np.dtype("u2")), 2)
    kept = buffers.next()[1].raw.T[0]
    addresses = [buffers.next()[1].raw.ctypes.data for _ in range(9)]
    assert kept.ctypes.data not in addresses and len(set(addresses)) == 3
