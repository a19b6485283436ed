"""The live page, in Chromium at a phone's size, on real flights."""

import itertools
import json
import subprocess
import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest

import edgehsi
from edgehsi.alarms.kinds import AlarmKind
from tests.runtime.view.test_view import MARKUP, state
from tests.support.autopilot import Autopilot, on_loopback
from tests.support.browser import LAPTOP, SMALL_PHONE, free_port, slow_link
from tests.support.programs import running, wait_until
from tests.support.scenes import WAVELENGTHS, read_map, signatures, stored, write_envi
from tests.support.sorties import Sorties

MAIZE, SOIL, WATER = 0, 1, 2  # among the signatures


def ground(*objects, lines=24, samples=160):
    """Soil, with a square at each (kind, first sample, side)."""
    kinds = np.full((lines, samples), SOIL)
    for kind, left, side in objects:
        kinds[6 : 6 + side, left : left + side] = kind
    noise = np.random.default_rng(0).normal(0, 100, (*kinds.shape, 24))
    return (signatures()[kinds] + noise).astype(np.uint16)


class Camera:
    """Pushes `lines` over and over, after whatever is put in `once`. `stride` 2 loses half."""

    def __init__(self, lines):
        self.lines = lines
        self.once = []
        self.stride = 1
        self.stop = threading.Event()

    def run(self, flight):
        counter = 0
        while not self.stop.is_set():
            for line in self.once.pop(0) if self.once else self.lines:
                counter += self.stride
                flight.push(line, counter=counter, wait=True)
                time.sleep(0.003)


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def flying(bundle, port, tmp_path):
    @contextmanager
    def fly(kind=edgehsi.Flight, lines=None, **keys):
        camera = Camera(ground() if lines is None else lines)
        header = write_envi(tmp_path / "camera.hdr", camera.lines[:1], wavelengths=WAVELENGTHS)
        keys |= {"header": header, "out": tmp_path / "map.hdr", "view": str(port), "force": True}
        with kind(bundle, **keys) as flight:
            thread = threading.Thread(target=camera.run, args=(flight,))
            thread.start()
            try:
                yield flight, camera
            finally:
                camera.stop.set()
                thread.join()

    return fly


def tone(tab):
    return tab.each("header", "e.className")[0]


def test_it_is_green_only_while_a_leg_is_mapped_whole(tab, flying, port, tmp_path):
    with flying(Sorties, watch="water") as (flight, camera):
        flight.by_hand.set(1)
        tab.open(port)
        tab.wait_for("header.good h1", "Mapping leg 1")
        flight.by_hand.set(0)
        tab.wait_for("header.idle h1", "Not capturing")
        wait_until((tmp_path / "map_001.png").exists)
        tab.wait_for("#detail", f"{len(read_map(tmp_path / 'map_001.hdr')):,} lines saved")
        flight.by_hand.set(2)
        camera.once.append(ground((WATER, 20, 11)))
        tab.wait_for("#find-1", "Leg 2, line")
        camera.stride = 2
        tab.wait_for("header.critical #detail", "Lines are being lost")
        assert tab.text("#alarms").count("Lines are being lost. Lower") == 1
    tab.wait_for("header.over h1", "Flight over")
    assert tab.text("#lost") == f"{flight.summary.totals.lines_dropped:,}"
    saved = sum(len(read_map(path)) for path in tmp_path.glob("map_00?.hdr"))
    assert tab.text("#detail").startswith(f"{saved:,} lines saved")


def test_a_flight_that_leaves_no_map_has_failed(tab, flying, port):
    with pytest.raises(edgehsi.EdgeHSIError), flying(Sorties):
        tab.open(port)
        tab.wait_for("h1", "Not capturing")
    assert (tab.text("h1"), tone(tab)) == ("Flight failed", "critical")
    assert "no capture was started" in tab.text("#alarms")


def test_a_lost_pose_shows_until_it_is_cured_and_a_find_says_why(tab, flying, port):
    autopilot = Autopilot()
    with (
        on_loopback(autopilot) as address,
        flying(mavlink=address, mavlink_pose_rate=50, fov=36, watch="water") as (_, camera),
    ):
        tab.open(port)
        tab.wait_for("header.good h1", "Mapping")
        autopilot.connected = False
        tab.wait_for("header.critical #detail", "No pose")
        camera.once.append(ground((WATER, 20, 8)))
        tab.wait_for("#finds", "No place: its lines have no pose")
        autopilot.connected = True
        wait_until(lambda: "No pose" not in tab.text("#alarms"))
        assert "is back" not in tab.text("#alarms")


def test_start_up_warnings_stand_and_the_end_has_the_last_find(tab, flying, port, tmp_path):
    white = np.full((4, 160, 24), 4095, np.uint16)
    correction = {"white": write_envi(tmp_path / "white.hdr", white)}
    with on_loopback(Autopilot()) as address:
        with flying(correction=correction):
            tab.open(port)
            tab.wait_for("#alarms", "White is saturated")
            assert tone(tab) != "good"
        with flying(mavlink=address, mavlink_pose_rate=50, watch="water") as (flight, camera):
            tab.wait_for("header.warning #detail", "Finds will have no place")
            assert "White" not in tab.text("#alarms")
            camera.stop.set()
            time.sleep(0.3)
            flight.push(ground((WATER, 20, 8))[:14], wait=True)  # it ends with the flight
    assert len(flight.finds) == 1 and tab.text("h1") == "Flight over"
    assert "No place: the field of view is unknown" in tab.text("#find-1")
    assert tab.each("#find-1 img", "e.src")[0].startswith("data:image/jpeg")
    wait_until(lambda: tab("link.failures") > 1)
    assert tab.text("h1") == "Flight over"


def test_a_kill_is_in_sight_and_a_restart_leaves_nothing(tab, own_bundle, flying, port, tmp_path):
    manifest = json.loads((own_bundle / "manifest.json").read_text())
    manifest["classes"][0]["name"] = MARKUP
    del manifest["checksum"]
    (own_bundle / "manifest.json").write_text(json.dumps(manifest))
    lines = ground(*((MAIZE, left, 12) for left in range(4, 150, 26)), lines=48)
    flags = ("--header", write_envi(tmp_path / "first.hdr", lines), "--out", tmp_path / "old.hdr")
    flags += ("--view", port, "--watch", 1)
    with running("stream", own_bundle, "-", *flags, stdin=subprocess.PIPE) as process:
        process.stdin.write(stored(lines))
        process.stdin.flush()
        wait_until(lambda: state(port))
        tab.open(port)
        tab.wait_for("#finds", f"#6 {MARKUP}")
        wait_until(lambda: len(tab.each("#finds img[src^='data:image/jpeg']")) == 6)
        assert MARKUP in tab.text("#legend") and tab("document.title") == "edgehsi"
        tab("scrollTo(0, 1e6)")
    tab.wait_for("header.old h1", "No contact")
    assert (
        tab("scrollY") > 300
        and tab.boxes("header")[0]["top"] == 0
        and tab.text("#rate") == "\N{EN DASH}"
    )
    tab("{ const now = Date.now; Date.now = () => now() + 600_000 }")  # as after a phone's sleep
    tab.wait_for("#detail", "10 min old")

    old = {*tab.each("img", "e.src"), *tab.each("#peak", "e.getAttribute('d')")}
    with flying(watch="water") as (_, camera):
        camera.once.append(ground((WATER, 60, 12)))
        tab.wait_for("#finds", "#1 Water")
        wait_until(lambda: tab.each("#finds img[src^='data:image/jpeg']"))
        assert not old & {*tab.each("img", "e.src"), *tab.each("#peak", "e.getAttribute('d')")}
        assert MARKUP not in tab.text("main") and len(tab.each("#finds li")) == 1


def test_exposure_is_judged_as_the_flight_judges_it(tab, flying, port):
    lines = ground()
    lines[:, 7, 5] = 65_535
    with flying(lines=lines, correction={"bad_bands": [5]}) as (_, camera):
        tab.open(port)
        tab.wait_for("#exposure", "Peak at 5% of saturation (65,535, a guess")
        assert not tab.each(".wrong")
        camera.lines = (2 * ground()).clip(0, 4095)
        tab.wait_for("#exposure.wrong", "100% of the line is saturated (4,095, a guess")
        tab.wait_for("header:not(.good) #detail", "bad")
        camera.lines = ground()
        tab.wait_for("#exposure", "of saturation (4,095, a guess")


@pytest.fixture
def busy(flying):
    """A placed flight with 37 finds, of which the one of maize is the least."""
    autopilot = Autopilot(track=lambda now: (-40.47 + now / 22_000, -166.99, 255.1, 0, 0, 0))
    with (
        on_loopback(autopilot) as address,
        flying(
            mavlink=address, mavlink_pose_rate=50, fov=36, watch="water,maize", find_radius=0.01
        ) as (flight, camera),
    ):
        autopilot.armed = True
        wait_until(lambda: autopilot.now > 1.5)
        row = ground(*((WATER, left, 11) for left in range(4, 150, 26)))
        camera.once += [row] * 6 + [ground((MAIZE, 40, 10))]
        wait_until(lambda: len(flight.finds) == 37)
        yield flight, camera


def test_finds_can_be_chosen_tapped_and_copied(tab, busy, port):
    flight, camera = busy
    tab.open(port, SMALL_PHONE)
    tab.wait_for("#chosen", "37 finds")
    assert "Maize" not in tab.text("#finds")
    labels = tab.boxes("#labels text")
    for a, b in itertools.combinations(labels, 2):
        apart = max(a["left"] - b["right"], b["left"] - a["right"])
        assert apart > 4 or a["top"] >= b["bottom"] or b["top"] >= a["bottom"]
    assert len(labels) > 1

    tab("scrollTo(0, 1200)")
    rows = dict(zip(tab.each("#finds li", "e.id"), tab.boxes("#finds li"), strict=True))
    camera.once.append(ground((WATER, 60, 14)))
    with flight._board.in_use():
        AlarmKind.ODD_FILE.report("an alarm, which takes room above the finds.")
    tab.wait_for("#alarms", "takes room")
    tab.wait_for("#fresh", "1 new")
    assert tab.each("#finds li", "e.id") == list(rows)
    assert tab.boxes("#finds li")[0]["top"] == pytest.approx(
        next(iter(rows.values()))["top"], abs=1
    )
    tab.tap("#fresh")
    assert tab.text("#finds li:first-child h3") == "#38 Water"

    (maize,) = (find for find in flight.finds if find.class_name == "Maize")
    tab.choose("#chosen", "Maize")
    tab.tap("#dots circle")
    assert tab.text("#finds .selected h3") == f"#{maize.number} Maize"
    assert tab.text("#labels .selected") == f"#{maize.number}"
    assert tab.text(".place") == maize.coordinates and len(maize.coordinates) == 22
    assert tab.each(".place", "e.scrollWidth <= e.clientWidth && e.offsetHeight < 30") == [True]
    assert tab("document.documentElement.scrollWidth") == SMALL_PHONE[0]
    tab("document.oncopy = () => { window.copied = String(getSelection()) }")
    tab.tap("#finds button")
    assert tab.text("#finds button") == "Copied" and tab("copied").strip() == maize.coordinates

    tab.resize(LAPTOP)
    for box in tab.boxes("#pictures, #legend, #exposure, #alarms, #plan"):
        assert 0 < box["top"] < box["bottom"] < LAPTOP[1]
    assert tab.boxes("#plan")[0]["right"] > 0.95 * LAPTOP[0]
    cell = "e.width / e.naturalWidth / (e.height / e.naturalHeight)"
    assert tab.each("#pictures img", cell) == pytest.approx([1, 1], abs=0.02)
    wait_until(lambda: tab.text("#finds button") == "Copy", 5)


def test_every_find_comes_through_200_kbit_in_small_answers(monkeypatch, tab, busy, port):
    monkeypatch.setattr("edgehsi.runtime.view.live._FAREWELL_SECONDS", 0)
    flight, _ = busy
    with slow_link(port, 200_000) as link:
        tab.open(link.port)
        tab.wait_for("#chosen", f"{len(flight.finds)} finds")
        wait_until(lambda: len(tab.each("#finds img[src^='data:image/jpeg']")) == 20)
        assert tab.text("h1") == "Mapping"
        assert max(link.sizes) < 50_000  # two seconds of the link
        assert "thumbnails=&" in tab("query() + '&'")
