"""Reading and writing a camera's GenICam features, by name."""

import ctypes
import math
from contextlib import suppress
from typing import Any

from edgehsi.runtime.genicam.aravis import CameraRefusalError, call

# Aravis's kinds of feature, and their values' types. An enumeration is an integer too, so is first.
_TYPES: dict[str, type | None] = {
    "command": None,
    "enumeration": str,
    "boolean": bool,
    "integer": int,
    "float": float,
}
_ACCESSORS = {str: "string", bool: "boolean", int: "integer", float: "float"}


class Features:
    """The features of one open camera. `device` and `camera` point to Aravis's objects."""

    def __init__(self, device: int, camera: int) -> None:
        self._device = device
        self.camera = camera

    def has(self, name: str) -> bool:
        """Whether it can be used now. A maker's list also has the features of its other models."""
        node = call("arv_device_get_feature", self._device, name)
        with suppress(CameraRefusalError):
            states = ("implemented", "available")
            return bool(node) and all(call(f"arv_gc_feature_node_is_{s}", node) for s in states)
        return False

    def type_of(self, name: str) -> type | None:
        """The type of its value. A command has none."""
        if not (node := call("arv_device_get_feature", self._device, name)):
            raise CameraRefusalError("it has no feature of that name")
        for kind, value_type in _TYPES.items():
            if call("g_type_check_instance_is_a", node, call(f"arv_gc_{kind}_get_type")):
                return value_type
        return str

    def read(self, *names: str) -> Any:
        """The value of the first of these that can be read, or None."""
        for name in filter(self.has, names):
            if value_type := self.type_of(name):
                with suppress(CameraRefusalError):
                    value = call(f"arv_camera_get_{_ACCESSORS[value_type]}", self.camera, name)
                    return (value or b"").decode(errors="replace") if value_type is str else value
        return None

    def write(self, name: str, value: object = None) -> None:
        """Write a value, or run a command."""
        if value_type := self.type_of(name):
            call(f"arv_camera_set_{_ACCESSORS[value_type]}", self.camera, name, value_type(value))
        else:
            call("arv_camera_execute_command", self.camera, name)

    def is_on(self, name: str) -> bool | None:
        """For a switch, be it a boolean, a number or a list with "Off". None if there is none."""
        value = self.read(name)
        return None if value is None else value not in ("Off", 0)

    def switch(self, name: str, on: bool) -> None:
        """Turn a switch on or off, if the camera has it and it is not so already."""
        if self.is_on(name) not in (None, on):
            word = "On" if on else "Off"
            self.write(name, word if self.type_of(name) is str else on)

    def nearest(self, name: str, value: float) -> float:
        """The nearest value that it takes now."""
        least, most = ctypes.c_double(-math.inf), ctypes.c_double(math.inf)
        with suppress(CameraRefusalError):
            call(
                "arv_camera_get_float_bounds", self.camera, name, *map(ctypes.byref, (least, most))
            )
        return min(max(value, least.value), most.value)
