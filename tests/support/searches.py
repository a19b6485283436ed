"""A search flight: two opposite legs over planted objects, with a camera and an autopilot."""

import socket
import time
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pyproj

from edgehsi.runtime.classifier.rows import Classified
from tests.support.autopilot import Autopilot, on_loopback
from tests.support.scenes import signatures, stored, write_envi
from tests.support.surveys import Leg, degrees, leg

SAMPLES, FOV, RATE = 160, 36.5, 100
PIXEL_METRES = 2 * 40 * np.tan(np.radians(FOV / 2)) / SAMPLES
# Metres east and north. The first two are neighbours, and each of the last two is under one leg.
PLANTED = np.array([(1.5, -3), (-1.5, -2.5), (4, 3), (-13, 0.5), (13, 3.5)])
PLANTED_RADIUS_METRES = 0.9
LEG_LINES, TURN_LINES = 220, 160
_SOIL, _WATER = 1, 2  # among the signatures


def two_legs():
    """North, then a turn well clear of the objects, then south."""
    out, back = (leg(LEG_LINES, heading, aside=-3, step=0.08, sway=0.5) for heading in (0, 180))
    share = np.linspace(0, 1, TURN_LINES + 2)[1:-1, None]
    ends = [np.hstack([each.place, each.attitude])[n] for each, n in ((out, -1), (back, 0))]
    ends[1][5] %= 360
    turn = ends[0] + share * (ends[1] - ends[0])
    turn[:, 1] += 14 * np.sin(np.pi * share[:, 0]) ** 0.8
    place = np.vstack([out.place, turn[:, :3], back.place])
    attitude = np.vstack([out.attitude, turn[:, 3:], back.attitude])
    return Leg(place, attitude, np.arange(len(place)) / RATE)


def planted_at(east, north):
    """Which object lies at each point, from 1, or 0 for none."""
    apart = np.hypot(east[..., None] - PLANTED[:, 0], north[..., None] - PLANTED[:, 1])
    return np.where(apart.min(-1) < PLANTED_RADIUS_METRES, apart.argmin(-1) + 1, 0)


def nearest_planted(latitude, longitude):
    """Its index, and how many pixels away it is."""
    latitudes, longitudes = degrees(*PLANTED.T)
    here = np.full((2, len(PLANTED)), [[longitude], [latitude]])
    metres = pyproj.Geod(ellps="WGS84").inv(*here, longitudes, latitudes)[2]
    return int(metres.argmin()), metres.min() / PIXEL_METRES


def track_of(flown):
    """Its pose at any number of seconds from its first line."""
    poses = flown.poses()
    poses[:, 5] = np.unwrap(poses[:, 5], period=360)
    seconds = flown.times - flown.times[0]
    return lambda now: [np.interp(now, seconds, column) for column in poses.T]


def as_rows(labels, confidence=0.9, times=None, lost=()):
    """A map as the classifier gives it."""
    labels, lines = labels.astype(np.uint8), len(labels)
    flags, none = np.zeros(lines, np.uint8), np.zeros(lines, np.int64)
    flags[list(lost)], labels[list(lost)] = 2, 0
    confidence = np.broadcast_to(np.float32(confidence), labels.shape).copy()
    times = np.arange(lines) / RATE if times is None else times
    novelty, probabilities = 0 * confidence, np.zeros((lines, 0, labels.shape[1]))
    return Classified(0, labels, confidence, probabilities, none, times, flags, none, novelty, none)


@contextmanager
def search_flight(folder, numbered_legs):
    """Flies it in real time, for a `stream` that is given `arguments`. The objects are Water.

    `sent` is when each line went, and `told` has each find's text with the time that it came.
    """
    flown = two_legs()
    objects, track = planted_at(*flown.ground(SAMPLES, FOV)), track_of(flown)
    cube = signatures()[np.where(objects, _WATER, _SOIL)]
    cube = (cube + np.random.default_rng(0).normal(0, 60, cube.shape)).astype(np.uint16)
    commands = {0: True, LEG_LINES: False, LEG_LINES + TURN_LINES: True} if numbered_legs else {}
    listener, camera, began = socket.create_server(("127.0.0.1", 0)), None, np.inf
    listener.setblocking(False)
    autopilot = Autopilot(track=lambda now: track(now - began))
    autopilot.camera_found = True
    flight = SimpleNamespace(autopilot=autopilot, objects=objects, sent=[], told=[])

    def each_step(now):
        nonlocal camera, began
        texts = [text for text in autopilot.texts() if text.startswith("HSI: #")]
        flight.told += [(time.monotonic(), text) for text in texts[len(flight.told) :]]
        if autopilot.now and not camera:
            try:
                camera, autopilot.armed, began = listener.accept()[0], True, now + 0.3
            except BlockingIOError:
                return
            camera.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            listener.close()
        line = len(flight.sent)
        if line == len(cube) or now < began + line / RATE:
            return
        began = max(began, now - (line + 1) / RATE)  # if this machine stalls, so does the aircraft
        camera.sendall(stored(cube[line : line + 1]))
        flight.sent.append(time.monotonic())
        if line in commands:
            autopilot.video(commands[line])
        if line == len(cube) - 1:
            camera.close()

    with on_loopback(autopilot, each_step) as address:
        flight.arguments = (
            *(f"tcp://127.0.0.1:{listener.getsockname()[1]}", "--give-up-seconds", 1),
            *("--header", write_envi(folder / "camera.hdr", cube[:1]), "--out", folder / "map.hdr"),
            *("--mavlink", address, "--mavlink-pose-rate", 50, "--watch", "water", "--fov", FOV),
            *("--config", folder / "flight.yaml"),
        )
        capture = "command" if numbered_legs else "always"
        (folder / "flight.yaml").write_text(f"ground: 0\ncapture: {capture}\n")
        yield flight
