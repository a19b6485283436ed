"""PX4's own log, a .ulg, through pyulog."""

import math
from pathlib import Path

import numpy as np

from edgehsi.extras import require
from edgehsi.formats import quaternions
from edgehsi.formats.mavlink_poses import FIX_3D, is_place
from edgehsi.geo.navigation.autopilots.records import Boot

_Topic = dict[str, np.ndarray]

# The first of these that is logged is taken. Each vehicle_ one is of the receiver in use.
_RECEIVERS = ("vehicle_gnss", "vehicle_gps_position", "sensor_gnss", "sensor_gps")
_NESTED = "receiver."  # vehicle_gnss holds a whole sensor_gnss under this name
_GIMBAL = "gimbal_device_attitude_status"
_TOPICS = ("vehicle_attitude", "vehicle_global_position", "home_position", "actuator_armed")


def read_ulog(path: Path) -> list[list[Boot]]:
    """One aircraft, and one boot."""
    with path.open("rb") as file:
        logged = require("pyulog").ULog(file, [*_TOPICS, *_RECEIVERS, _GIMBAL]).data_list
    topics = {each.name: each.data for each in sorted(logged, key=lambda each: -each.multi_id)}
    attitude, position, home, arming = map(topics.get, _TOPICS)
    if not (attitude and position):
        return []
    used = next(filter(topics.get, _RECEIVERS), None)
    receivers = [_unnested(each.data) for each in logged if each.name == used]

    boot = Boot()
    seconds = _seconds(position)
    angles = quaternions.to_angles(_quaternions(attitude))
    boot.attitudes = np.column_stack([_seconds(attitude), *angles]).tolist()
    place = np.column_stack([position[name] for name in ("lat", "lon", "alt")])
    place[~_trusted(position, receivers, place)] = np.nan
    height = place[:, 2] - _latest(home, "alt", seconds)
    armed = _latest(arming, "armed", seconds)
    boot.positions = np.column_stack([seconds, place, height, armed]).tolist()
    for gps in receivers:
        stamps = gps["timestamp"] / 1e6 + gps.get("timestamp_time_relative", 0) / 1e6
        known = (gps["time_utc_usec"] > 0) & (gps["fix_type"] >= FIX_3D)
        boot.utc += (gps["time_utc_usec"] / 1e6 - stamps)[known].tolist()
        boot.had_fix |= bool(known.any())
    if gimbal := topics.get(_GIMBAL):
        stamps = _seconds(gimbal)
        delta_yaw = gimbal.get("delta_yaw", np.full(len(stamps), math.nan))
        turns = _quaternions(gimbal).T
        for row in zip(stamps, turns, gimbal["device_flags"], delta_yaw, strict=True):
            boot.add_gimbal(*row)
    return [[boot]]


def _unnested(topic: _Topic) -> _Topic:
    """The receiver's own fields, with its own time stamp, to which its UTC is tied."""
    nested = (name for name in topic if name.startswith(_NESTED))
    return topic | {name.removeprefix(_NESTED): topic[name] for name in nested}


def _trusted(position: _Topic, receivers: list[_Topic], place: np.ndarray) -> np.ndarray:
    """One receiver with a fix is enough. What the log does not say counts as good."""
    trusted = np.array([is_place(*row) for row in place.tolist()])
    for name, good in (("lat_lon_valid", 1), ("alt_valid", 1), ("dead_reckoning", 0)):
        trusted &= position.get(name, good) == good
    if receivers:
        fixes = [_latest(gps, "fix_type", _seconds(position)) for gps in receivers]
        trusted &= ~(np.fmax.reduce(fixes) < FIX_3D)
    return trusted


def _seconds(topic: _Topic) -> np.ndarray:
    """When each row was measured, where the log says, and otherwise when it was published."""
    measured = topic.get("timestamp_sample", topic["timestamp"])
    return np.where(measured > 0, measured, topic["timestamp"]) / 1e6


def _latest(topic: _Topic | None, name: str, seconds: np.ndarray) -> np.ndarray:
    """A field as it stood at those times, and NaN before it was first logged."""
    if not topic:
        return np.full(len(seconds), np.nan)
    values = np.concatenate([[np.nan], topic[name]])
    return values[np.searchsorted(topic["timestamp"] / 1e6, seconds, "right")]


def _quaternions(topic: _Topic) -> np.ndarray:
    """(4, rows) w, x, y and z."""
    return np.array([topic[f"q[{n}]"] for n in range(4)], float)
