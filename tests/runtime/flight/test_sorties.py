"""A day of sorties under one service."""

import errno
import gc
import json
import threading
import time
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.formats.outputs.growing_raster import AppendOnlyFile
from tests.support.programs import wait_until
from tests.support.scenes import read_gdal, read_map
from tests.support.sorties import Sorties, open_descriptors


@pytest.fixture
def day(bundle, scene, tmp_path):
    return lambda **keys: Sorties(bundle, header=scene.cube, out=tmp_path / "map.hdr", **keys)


def told(events, kind):
    return [event.short for event in events if event.kind is kind]


def test_finished_legs_keep_no_descriptor_thread_or_buffer(day, scene, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)
    monkeypatch.setattr("edgehsi.formats.outputs.map_picture.write_map_picture", lambda *_: None)

    def use_after(legs):
        for leg in legs:
            flight.fly(leg, scene.array[:3])
            flight.fly(0, scene.array[:24])
            wait_until((tmp_path / f"map_{leg:03}.img").exists)
        wait_until(lambda: not list(tmp_path.glob(".*_*.lock")))
        wait_until(lambda: "leg's closing" not in [t.name for t in threading.enumerate()])
        gc.collect()
        return np.array(
            [open_descriptors(), threading.active_count(), tracemalloc.get_traced_memory()[0]]
        )

    tracemalloc.start()
    try:
        with day(record=tmp_path / "raw.hdr", gather_ms=0) as flight:
            early, late = use_after(range(1, 6)), use_after(range(6, 46))
    finally:
        tracemalloc.stop()
    descriptors, threads, memory = late - early
    assert abs(descriptors) <= 2 and threads == 0 and memory < 40 * 20_000
    assert [leg.totals.lines_in for leg in flight.summary.legs] == [3] * 45
    np.testing.assert_array_equal(read_gdal(tmp_path / "raw_045.hdr"), scene.array[:3])


def test_with_no_recording_no_raw_line_is_held(day, scene, classify, tmp_path):
    with day() as flight:
        flight.fly(None, scene.array[:30])
        assert not flight.parts.source.listeners
        flight.by_hand.claim(1)
        flight.fly(0, scene.array[30:])
    np.testing.assert_array_equal(read_map(tmp_path / "map_001.hdr"), classify(scene.array)[:30])


@pytest.mark.parametrize("record", [None, "raw.hdr"])
def test_an_outage_across_a_leg_s_end_counts_in_that_leg(day, scene, tmp_path, record):
    with day(record=record and tmp_path / record) as flight:
        flight.by_hand.set(1)
        for counter, line in enumerate(scene.array[:30]):
            flight.push(line, counter=counter)
            time.sleep(0.004)
        for leg in (1, 0):
            flight.by_hand.set(leg)
            time.sleep(0.15)
        flight.push(scene.array, counter=30 + 1000)
    (leg,) = flight.summary.legs
    assert leg.totals.lines_classified == 30 and 0 < leg.totals.lines_dropped < 1000


def test_lines_that_wait_for_a_start_are_bounded_in_bytes(
    day, scene, classify, tmp_path, monkeypatch
):
    monkeypatch.setattr("edgehsi.runtime.flight.legs._MOST_HELD_BYTES", 16 * scene.array[0].nbytes)
    with day(record=tmp_path / "raw.hdr") as flight:
        flight.fly(None, scene.array[:40])
        flight.by_hand.claim(1)
        flight.fly(1, scene.array[40:])
    np.testing.assert_array_equal(read_map(tmp_path / "map_001.hdr"), classify(scene.array))
    raw = read_gdal(tmp_path / "raw_001.hdr")
    assert not raw[:24].any() and np.array_equal(raw[26:], scene.array[26:])
    assert [alarm.name for alarm in flight.alarms] == ["recording_late"]


def test_a_second_sortie_is_warned_again(day, scene, tmp_path, monkeypatch, events):
    rule = replace(AlarmKind.LINES_DROPPED.rule, lasts=0.1)
    monkeypatch.setattr(AlarmKind.LINES_DROPPED, "rule", rule)
    append = AppendOnlyFile.append

    def failing(self, data):
        if self.path.name in ("raw_001.img", "raw_002.img"):
            raise OSError(errno.EIO, "Input/output error")
        append(self, data)

    monkeypatch.setattr(AppendOnlyFile, "append", failing)
    with day(record=tmp_path / "raw.hdr") as flight:
        for leg in (1, 2):
            flight.by_hand.set(leg)
            flight.push(scene.array[:20], counter=100 * leg)
            flight.push(scene.array, counter=100 * leg + 52)
            wait_until(lambda leg=leg: len(told(events, AlarmKind.LINES_DROPPED)) == leg)
            wait_until(lambda: [alarm.name for alarm in flight.alarms] == ["recording_stopped"])
        flight.fly(3, scene.array)
    assert len(told(events, AlarmKind.RECORDING_STOPPED)) == 2 and not flight.alarms


def test_after_a_restart_legs_and_finds_go_on_from_their_numbers(day, scene, tmp_path, events):
    numbers = []
    for watch in ("Water", None, "Water"):
        with day(watch=watch) as flight:
            flight.fly(1, scene.array)
        numbers += [find.number for find in flight.finds]
        (tmp_path / "map_002_finds.geojson").write_text("{damaged")
    assert numbers == list(range(1, len(numbers) + 1)) and len(numbers) >= 2
    assert told(events, AlarmKind.LEG_STARTED) == [f"Leg {n} started" for n in (1, 3, 4)]
    features = json.loads((tmp_path / "map_004_finds.geojson").read_text())["features"]
    assert features[-1]["properties"]["number"] == numbers[-1]
