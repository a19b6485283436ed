"""`--view`."""

import base64
import http.client
import json
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, closing, suppress

import cv2
import numpy as np
import pytest

from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.classes import palette
from edgehsi.runtime.view.server import MOST_VIEWERS, Server, parse_view
from tests.support.programs import running, wait_until
from tests.support.scenes import read_map, stored

MARKUP = "<img src=x onerror=\"document.title='run'\"> & <b>maïs</b>"


def get(port, path, method="GET", **headers):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
        try:
            connection.request(method, path, headers=headers)
            answer = connection.getresponse()
            return answer.status, answer.read()
        except ConnectionError:
            return None, b""


def state(port):
    status, body = get(port, "/state")
    return json.loads(body) if status == 200 else {}


@pytest.fixture
def flight(bundle, scene, tmp_path):
    """A flight that waits on its standard input, and the port of its page."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flags = ("--header", scene.cube, "--out", tmp_path / "map.hdr", "--saturation", 4095, "--json")
    with running("stream", bundle, "-", *flags, "--view", port, stdin=subprocess.PIPE) as process:
        wait_until(lambda: state(port))
        yield process, port


def test_it_shows_the_map_and_the_spectrum_and_serves_nothing_else(flight, bundle, scene, classify):
    (process, port), manifest = flight, open_bundle(bundle).manifest
    process.stdin.write(stored(scene.array))
    process.stdin.flush()
    rows = 48 - manifest.lookahead_lines
    wait_until(lambda: state(port).get("lines_in") == rows)
    shown = state(port)
    png = shown["pictures"]["classes"].partition(",")[2]
    picture = np.frombuffer(base64.b64decode(png), np.uint8)
    colours = cv2.imdecode(picture, cv2.IMREAD_COLOR)[rows - 1 :: -1, :, ::-1]
    assert np.array_equal(colours, palette(manifest.classes)[classify(scene.array)[:rows]])
    assert shown["spectrum"]["peak"] == scene.array[-1].max(axis=0).tolist()
    assert shown["spectrum"]["level"] == 4095 and not shown["spectrum"]["is_guess"]
    shares = [np.mean(classify(scene.array)[:rows] == each.id) for each in manifest.classes]
    assert shown["pictures"]["shares"][:-1] == pytest.approx(shares, abs=1e-6)
    assert get(port, "/state?detail=-x&viewer=%ff&revision=1e99&thumbnails=,")[0] == 200
    assert b"http" not in get(port, "/")[1]
    assert {get(port, path)[0] for path in ("/map.hdr", "/../map.hdr", "/page.html")} == {404}
    assert get(port, "/", "POST")[0] == 501
    assert get(port, "/state", Host="elsewhere.invalid")[0] == 403


def test_stuck_viewers_hold_nothing_up(flight, scene, classify, tmp_path):
    process, port = flight
    with ExitStack() as stack:
        for _ in range(2 * MOST_VIEWERS):
            stuck = stack.enter_context(socket.create_connection(("127.0.0.1", port)))
            with suppress(OSError):
                stuck.send(b"GET /sta")
        wait_until(lambda: state(port))  # they lose their places
        stack.enter_context(socket.create_connection(("127.0.0.1", port)))
        process.communicate(stored(scene.array), 30)
    assert process.returncode == 0
    assert np.array_equal(read_map(tmp_path / "map.hdr"), classify(scene.array))


@pytest.mark.parametrize("patience", ["_PATIENCE_SECONDS", "_CROWDED_PATIENCE_SECONDS"])
def test_viewers_that_trickle_bytes_lose_their_places(patience, monkeypatch):
    for name in ("_PATIENCE_SECONDS", "_CROWDED_PATIENCE_SECONDS"):
        monkeypatch.setattr(f"edgehsi.runtime.view.server.{name}", 0.3 if name == patience else 99)
    with Server(("127.0.0.1", 0), lambda _: b"[1]") as server, ExitStack() as stack:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        stack.callback(server.shutdown)
        address, began = server.server_address, time.monotonic()
        slow = [stack.enter_context(socket.create_connection(address)) for _ in range(MOST_VIEWERS)]

        assert get(address[1], "/")[0] in (503, None) or time.monotonic() - began > 0.3

        def trickle_and_ask():
            for viewer in slow:
                with suppress(OSError):
                    viewer.send(b"G")
            time.sleep(0.05)
            return state(address[1])

        wait_until(trickle_and_ask, 10)


def test_a_port_in_use_costs_only_the_page(cli, bundle, scene, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = ("--out", tmp_path / "map.hdr", "--view", taken.getsockname()[1])
        assert cli.json("stream", bundle, scene.cube, *flags)["lines_classified"] == 48
    assert "display_failed" in cli.alarms


def test_only_a_named_address_leaves_loopback(cli, bundle, scene, tmp_path):
    assert parse_view("8000") == parse_view("localhost:8000") == ("127.0.0.1", 8000)
    assert parse_view("127.0.0.2:80") == ("127.0.0.2", 80)
    for wrong in (":8000", "0", "70000", "phone"):
        flags = ("--out", tmp_path / "map.hdr", "--view", wrong)
        assert "Write a PORT" in cli.refuses("stream", bundle, scene.cube, *flags)
