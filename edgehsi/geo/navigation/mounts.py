"""How the camera is held: by the airframe, straight down, or by a gimbal that gives its angles."""

import logging
from dataclasses import replace
from pathlib import Path

from edgehsi.errors import InputError
from edgehsi.formats.mavlink_poses import is_servo_demand
from edgehsi.formats.outputs.line_log import Mount
from edgehsi.geo.navigation.poses import LinePoses

log = logging.getLogger(__name__)


def mounted(name: Path, poses: LinePoses, mount: Mount | None) -> LinePoses:
    """The poses with the camera's own attitude as `gimbal`, or with none if it is fixed."""
    if mount == "nadir":
        return replace(poses, gimbal=poses.attitude * (0, 0, 1))
    if mount == "gimbal":
        if poses.gimbal is None:
            raise InputError(
                f"{name}: its mount is a gimbal, but its poses hold no gimbal's angles. Give the "
                "autopilot's log as --nav, or --mount nadir if the camera was held straight down."
            )
        if is_servo_demand(poses.attitude[:, :2], poses.gimbal[:, :2]):
            log.warning(
                f"{name}: the gimbal's angles mirror the airframe's, as a servo mount's do, so "
                "they are not the camera's. Give --mount nadir."
            )
        return poses
    if mount is None and poses.gimbal is not None:
        log.warning(
            f"{name}: a gimbal was heard and no mount is set, so the camera is taken as fixed to "
            "the airframe. Give --mount fixed, nadir or gimbal."
        )
    return replace(poses, gimbal=None)
