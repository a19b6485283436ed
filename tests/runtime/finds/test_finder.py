"""From rows and poses to finds: their places, their file and their messages."""

import errno
import json
import threading
from dataclasses import replace

import numpy as np
import pyogrio
import pytest

from edgehsi.alarms.board import Board
from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.outputs.finds_file import Find, best_first
from edgehsi.geo.geometry.camera import CameraModel
from edgehsi.runtime.finds import finder as finder_module
from edgehsi.runtime.finds import register
from edgehsi.runtime.finds.finder import Finder
from edgehsi.runtime.finds.pace import Pace
from edgehsi.runtime.finds.places import Track
from edgehsi.runtime.finds.register import WatchedMap
from edgehsi.runtime.finds.watch import Watch
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.sinks.paths import MapPaths
from edgehsi.runtime.telemetry.find_messages import FindMessages
from tests.support.autopilot import Autopilot, Bench
from tests.support.programs import wait_until
from tests.support.searches import (
    FOV,
    PIXEL_METRES,
    PLANTED,
    SAMPLES,
    as_rows,
    nearest_planted,
    planted_at,
    track_of,
    two_legs,
)
from tests.support.surveys import Leg, leg, local, read_mosaic, write_log, write_map

NAME = 'Bâche "bleue" </b>\n, of a long name'
WATCH = Watch({10: NAME}, 4, 0.5)
BEGAN = 3.0  # seconds, by when the autopilot sends what it was asked for


@pytest.fixture
def source(tmp_path):
    return WatchedMap(MapPaths(tmp_path / "map"), 0)


def finds_of(source, rows, finder=None):
    with finder or Finder(WATCH, FlightProfile(), rows.labels.shape[1], live=False) as finder:
        finder.write(source, rows)
        finder.end(source)
    return finder.summary()


def flown_over(source, flown, labels, gimbal=None, late=0.0, **keys):
    """The summary and the bench, after a flight on a clock that runs as fast as it can."""
    track, profile = track_of(flown), FlightProfile(fov=FOV, **{"ground": 0} | keys)
    autopilot = Autopilot(track=lambda now: track(now - BEGAN), gimbal=gimbal)
    bench = Bench(autopilot, mavlink_pose_rate=50, mount=profile.mount)
    times = BEGAN + flown.times - flown.times[0]
    bench.run_until(times[-1] + 0.5)
    watch = replace(WATCH, camera=CameraModel(SAMPLES, profile.geometry()))
    finder = Finder(watch, profile, SAMPLES, False, bench.payload)
    for moment in times[::10]:
        finder.track.add(moment, tuple(track(moment - BEGAN)[:2]))
    return finds_of(source, as_rows(labels, times=times + late), finder), bench


def planted(flown, **camera):
    return 10 * (planted_at(*flown.ground(SAMPLES, FOV, **camera)) > 0)


def test_places_are_those_of_georef_s_mosaic(source, cli, tmp_path):
    flown = leg(260, heading=0, aside=-1, step=0.06, sway=0.7)
    mounting = {"boresight": (2, -3, 5), "lever_arm": (0.6, -0.4, 0.3)}
    labels = planted(flown, **mounting)[:, ::-1]
    summary, _ = flown_over(
        source, flown, labels, late=0.1, flip=True, time_offset=-0.1, **mounting
    )
    write_log(write_map(tmp_path / "map.hdr", np.maximum(labels, 1).astype(np.uint8)), flown)
    flags = ("--fov", FOV, "--flip", "--boresight", "2,-3,5", "--lever-arm", "0.6,-0.4,0.3")
    cli("georef", tmp_path / "map.hdr", *flags, "--resolution", 0.05, "--out", tmp_path / "m.tif")
    ids, east, north = read_mosaic(tmp_path / "m.tif")
    assert len(summary.finds) >= 3
    for find in summary.finds:
        x, y = local(4326, find.longitude, find.latitude)
        cells = (ids == 10) & (np.hypot(east - x, north - y) < 1.5)
        assert np.hypot(east[cells].mean() - x, north[cells].mean() - y) < 0.5 * PIXEL_METRES


@pytest.mark.parametrize("mount", ["nadir", "gimbal"])
def test_a_stabilised_camera_does_not_rock_with_the_airframe(source, mount):
    flown = leg(220, heading=0, step=0.06, sway=2)
    level = Leg(flown.place, flown.attitude * (0, 0, 1), flown.times)
    summary, _ = flown_over(source, flown, planted(level), "level", mount=mount)
    inside = [f for f in summary.finds if f.samples[0] > 0 and f.samples[1] < SAMPLES - 1]
    assert len(inside) == 3
    assert max(nearest_planted(f.latitude, f.longitude)[1] for f in inside) < 0.5


def test_a_silent_gimbal_gives_no_place(source, events):
    flown = leg(220, heading=0, step=0.06)
    summary, _ = flown_over(source, flown, planted(flown), mount="gimbal")
    assert summary.finds and not any(find.coordinates for find in summary.finds)
    assert sum(event.kind is AlarmKind.FIND_NOT_PLACED for event in events) == 1


@pytest.mark.parametrize("turning", [True, False])
def test_neighbours_are_two_finds_and_a_second_pass_adds_none(source, turning):
    flown = two_legs()
    if not turning:  # it flies back with its tail first
        flown.attitude[:, 2] = 0
    labels = planted(flown, boresight=(0, 0.7, 0))  # which the profile does not know of
    summary, _ = flown_over(source, flown, labels, find_radius=3.5)
    seen = {nearest_planted(f.latitude, f.longitude)[0]: f.sightings for f in summary.finds}
    assert len(summary.finds) == len(PLANTED) and seen == {0: 2, 1: 2, 2: 2, 3: 1, 4: 1}


def test_a_road_along_both_legs_is_one_find(source):
    flown = two_legs()
    east, north = flown.ground(SAMPLES, FOV)
    summary, _ = flown_over(source, flown, 10 * ((abs(east) < 0.5) & (abs(north) < 7.5)))
    assert [find.sightings for find in summary.finds] == [2]


def test_a_hovering_aircraft_that_rocks_finds_each_object_once(source):
    flown = leg(900, heading=0, step=0, sway=0)
    flown.attitude[:, 1] = 8 * np.sin(flown.times * 2)
    summary, _ = flown_over(source, flown, planted(flown))
    assert len({nearest_planted(f.latitude, f.longitude)[0] for f in summary.finds}) >= 3
    assert len(summary.finds) <= len(PLANTED) and summary.finds[0].sightings > 3


def test_the_pilot_gets_the_best_first_and_warnings_do_not_wait(source):
    flown, labels = leg(100, sway=0), np.zeros((100, SAMPLES))
    for n in range(8):
        labels[10 * n + 5 : 10 * n + 7, 20 : 22 + n] = 10
    summary, bench = flown_over(source, flown, labels)
    began, heard, times = bench.now, bench.autopilot.heard, []
    heard.clear()

    def each_step(now):
        if not times:
            bench.board.set(AlarmKind.RECORDING_STOPPED, "")
        times.extend([now - began] * (len(bench.autopilot.texts()) - len(times)))

    bench.run_until(began + 8, each_step)
    texts = list(zip((m for m in heard if m.get_type() == "STATUSTEXT"), times, strict=True))
    quiet = [(message.text, moment) for message, moment in texts if message.severity == 6]
    assert next(moment for m, moment in texts if "Recording stopped" in m.text) < 1.1
    paced = [0, 0, 0, 0, 0.75, 1.5, 2.25, 3]
    assert [moment for _, moment in quiet] == pytest.approx(paced, abs=0.05)
    markers = [m for m in heard if m.get_type() == "CAMERA_IMAGE_CAPTURED"]
    for find, (text, _), marker in zip(summary.finds[::-1], quiet, markers, strict=True):
        assert text.startswith(f"HSI: #{find.number} B?che") and text.endswith(find.coordinates)
        place = round(find.latitude * 1e7), round(find.longitude * 1e7)
        assert (marker.lat, marker.lon, marker.capture_result) == (*place, 1)


def test_the_file_is_geojson_and_names_stay_text(source):
    flown = leg(220, heading=0, step=0.06)
    summary, _ = flown_over(source, flown, planted(flown))
    assert json.loads(source.paths.finds.read_text())["format_version"] == 1
    meta, _, points, columns = pyogrio.raw.read(source.paths.finds)
    assert meta["crs"] == "EPSG:4326" and len(points) == len(summary.finds)
    assert set(columns[list(meta["fields"]).index("class_name")]) == {NAME}
    first = summary.finds[0]
    assert np.frombuffer(points[0][5:], "<f8").tolist() == [first.longitude, first.latitude]


def test_long_objects_that_join_are_one_find(source):
    labels = np.zeros((400, 9))
    labels[:300, 1] = labels[:300, 7] = labels[300, 1:8] = 10
    (find,) = finds_of(source, as_rows(labels)).finds
    assert (find.number, find.pixels, find.lines) == (1, 607, (0, 300))


def test_of_too_many_the_best_are_kept(source, events, monkeypatch):
    monkeypatch.setattr(register, "MOST_FINDS", 5)
    sizes = np.random.default_rng(0).permutation(np.arange(4, 44))
    labels = np.zeros((80, 50))
    labels[::2] = 10 * (np.arange(50) < sizes[:, None])
    summary = finds_of(source, as_rows(labels))
    assert sorted(find.pixels for find in summary.finds) == [39, 40, 41, 42, 43]
    assert summary.finds_left_out == 35 and [e.kind for e in events] == [AlarmKind.TOO_MANY_FINDS]


@pytest.mark.parametrize("grows", [True, False])
def test_a_long_object_that_was_pushed_out_comes_back_if_it_grows(source, monkeypatch, grows):
    monkeypatch.setattr(register, "MOST_FINDS", 3)
    labels = np.zeros((600, 100))
    labels[:560, 0] = 10
    for n in range(3):
        labels[140 + 20 * n : 150 + 20 * n, 20 : 90 + n] = 10
    labels[400:560, :40] += 10 * grows * (np.arange(40) > 0)
    summary = finds_of(source, as_rows(labels))
    kept = {find.number: find.pixels for find in summary.finds}
    assert kept == {3: 710, 4: 720} | ({1: 560 + 160 * 39} if grows else {2: 700})
    assert summary.finds_left_out == 1


@pytest.mark.parametrize("rare_lines", [[0, 2], [76, 78], [0, 78]])
def test_a_common_class_does_not_crowd_out_a_rare_one(source, monkeypatch, rare_lines):
    monkeypatch.setattr(register, "MOST_FINDS", 6)
    labels = np.zeros((80, 60))
    labels[::2] = 10 * (np.arange(60) < 10 + np.arange(40)[:, None])
    labels[rare_lines, -4:] = 11
    finder = Finder(Watch({10: "crop", 11: "tarp"}, 4, 0.5), FlightProfile(), 60, live=False)
    summary = finds_of(source, as_rows(labels), finder)
    assert [find.pixels for find in best_first(summary.finds)] == [49, 4, 48, 4, 47, 46]
    assert summary.finds_left_out == 36


def a_find(number, name, pixels):
    return Find(number, name, 1, pixels, 0.9, "map.hdr", (0, 0), (0, 0), None, None, 1)


def test_the_pilot_hears_of_a_rare_class_in_a_flood_of_another():
    queue, sent = FindMessages(), []
    for second in range(10):
        flood = [a_find(100 * second + n, "crop", 50 + n) for n in range(100)]
        rare = [a_find(-1, "tarp", 4)] if second == 5 else []
        queue.add((find, 0) for find in flood + rare)
        sent += [(second, find.class_name) for find, _ in queue.due(second)]
    assert (5, "tarp") in sent


@pytest.mark.parametrize("a_minute", [9, 15, 60, 600])
def test_a_flood_names_the_setting_that_would_stem_it(a_minute):
    def alarms_with(least_pixels):
        board, rng = Board(silent=True), np.random.default_rng(0)
        with board.in_use():
            pace = Pace()
        for n, pixels in enumerate(rng.integers(4, 1000, 2 * a_minute).tolist()):
            if pixels >= least_pixels:
                pace.add([a_find(n, "crop", pixels)], 60 * n / a_minute)
        return board.alarms()

    alarms = alarms_with(4)
    assert len(alarms) == (a_minute > 10)
    for alarm in alarms:
        assert "'crop'" in alarm.long and not alarms_with(int(alarm.short.split()[-1]))


@pytest.mark.parametrize("live", [True, False])
def test_only_a_live_flight_has_finds_too_fast(source, events, live):
    labels = np.zeros((60, 8))
    labels[::2] = 10
    finds_of(source, as_rows(labels), Finder(WATCH, FlightProfile(), 8, live))
    assert [event.short for event in events] == ["Finds come too fast. Try find_pixels 9"] * live


def test_a_finder_that_is_behind_skips_lines_and_says_so(source, events, monkeypatch):
    monkeypatch.setattr(finder_module, "_MOST_WAITING_PIXELS", 100)
    rows, finder = as_rows(np.full((10, 6), 10)), Finder(WATCH, FlightProfile(), 6, live=True)
    for first in range(0, 100, 10):  # its thread has not started
        finder.write(source, replace(rows, first_line=first))
    with finder:
        wait_until(lambda: finder.summary().lines_not_watched == 80)
        finder.write(source, replace(rows, first_line=100))
        finder.end(source)
    assert [find.lines for find in finder.summary().finds] == [(0, 19), (100, 109)]
    assert [event.kind for event in events] == [AlarmKind.FINDS_BEHIND]


def test_a_stalled_and_then_full_disk_holds_up_no_find(source, events, monkeypatch):
    writing, answer = threading.Event(), threading.Event()

    def write(path, data):
        writing.set()
        answer.wait(30)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(finder_module, "write_atomically", write)
    with Finder(WATCH, FlightProfile(), 6, live=True) as finder:
        finder.write(source, as_rows(np.full((10, 6), 10)))
        assert writing.wait(30)
        finder.end(source)
        wait_until(lambda: finder.summary().finds)
        answer.set()
    assert "No space" in finder.summary().finds_error
    assert [event.kind for event in events] == [AlarmKind.FINDS_NOT_SAVED]


def test_the_track_stays_small_and_keeps_its_length():
    track = Track()
    for n in range(20_000):
        track.add(n, (n * 1e-5, 0))
    assert len(track.points) <= 512
    assert track.flown(10_000, (0.1, 0)) == pytest.approx(11_057.4, abs=1)  # a degree, over ten


@pytest.mark.parametrize(("ground", "warnings"), [(200, 0), (0, 1)])
def test_a_ground_far_from_take_off_gets_a_warning(source, events, ground, warnings):
    flown = leg(220, heading=0, step=0.06)
    summary, _ = flown_over(source, flown, planted(flown), ground=ground)
    assert summary.finds  # the autopilot took off at 211 m
    assert sum(event.kind is AlarmKind.ODD_GROUND for event in events) == warnings


@pytest.mark.parametrize("drift", [0, 1])
def test_finds_that_repeat_in_one_sample_get_a_warning(source, events, drift):
    labels = np.zeros((200, 40))
    for n in range(20):
        labels[10 * n : 10 * n + 5, 7 + drift * n] = 10
    assert len(finds_of(source, as_rows(labels)).finds) == 20
    said = [event.long[:28] for event in events if event.kind is AlarmKind.FINDS_IN_A_STRIPE]
    assert said == ([] if drift else ["8 of 8 finds lie at sample 7"])
