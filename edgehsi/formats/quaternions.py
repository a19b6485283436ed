"""Attitudes as autopilots give them: quaternions, or turns by yaw, then pitch, then roll."""

import math

import numpy as np
from numpy.typing import ArrayLike

Quaternion = tuple[float, float, float, float]  # w, x, y and z


def to_angles(quaternions: ArrayLike) -> np.ndarray:
    """From (4, ...) w, x, y and z of any length, to (3, ...) degrees of roll, pitch and yaw."""
    w, x, y, z = np.asarray(quaternions, float)
    length_squared = np.maximum(w * w + x * x + y * y + z * z, np.finfo(float).tiny)
    roll = np.arctan2(2 * (w * x + y * z), w * w - x * x - y * y + z * z)
    pitch = np.arcsin(np.clip(2 * (w * y - x * z) / length_squared, -1, 1))
    yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
    return np.degrees([roll, pitch, yaw])


def from_angles(roll: float, pitch: float, yaw: float) -> Quaternion:
    """The quaternion of those degrees."""
    halves = [math.radians(angle) / 2 for angle in (roll, pitch, yaw)]
    cos_roll, cos_pitch, cos_yaw = map(math.cos, halves)
    sin_roll, sin_pitch, sin_yaw = map(math.sin, halves)
    return (
        cos_roll * cos_pitch * cos_yaw + sin_roll * sin_pitch * sin_yaw,
        sin_roll * cos_pitch * cos_yaw - cos_roll * sin_pitch * sin_yaw,
        cos_roll * sin_pitch * cos_yaw + sin_roll * cos_pitch * sin_yaw,
        cos_roll * cos_pitch * sin_yaw - sin_roll * sin_pitch * cos_yaw,
    )
