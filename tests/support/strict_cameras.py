"""Cameras that refuse what real ones are documented to refuse. `aravis_double` serves them."""

import math
import time

import numpy as np

from tests.support.fake_camera import CODES, packed

LOCKED_WHILE_ACQUIRING = {
    *("Width", "Height", "OffsetX", "OffsetY", "BinningHorizontal", "BinningVertical"),
    *("PixelFormat", "GevSCPSPacketSize", "AcquisitionMode", "TriggerMode", "ChunkModeActive"),
}
READOUT_SECONDS = 0.003  # from the end of an exposure to its frame's arrival
DARK = 7


class RefusedError(Exception):
    pass


class Camera:
    """A camera with the standard's features, that sends `frames` of (frames, height, width).

    Attributes:
        values: Each feature's value, whose type is the feature's. A command's is None.
        writes: The names and values that it has taken, in order.
        pace: The share of its stated rate that it keeps.
        padding, trailer: The bytes after each row, and after each frame.
        plugged: Whether it answers.
        exposed: The middle of each frame's exposure, on the host's monotonic clock.
    """

    RATE, SWITCH, FASTEST = "AcquisitionFrameRate", "AcquisitionFrameRateEnable", 500.0
    OWN = {}  # noqa: RUF012
    TRIGGERS = ("FrameStart",)

    def __init__(self, frames, **values):
        self.frames, self.writes, self.exposed = frames, [], []
        self.acquiring, self.plugged, self.pace, self.padding, self.trailer = False, True, 1, 0, 0
        self.triggered, self.stuck = set(), set()
        standard = {
            "DeviceVendorName": type(self).__name__,
            "DeviceModelName": "M1",
            "DeviceSerialNumber": "42",
            "Width": frames.shape[2],
            "Height": frames.shape[1],
            "OffsetX": 0,
            "OffsetY": 0,
            "BinningHorizontal": 1,
            "BinningVertical": 1,
            "PixelFormat": "Mono12",
            "GevSCPSPacketSize": 1500,
            "AcquisitionMode": "Continuous",
            "ExposureMode": "Timed",
            "ExposureTime": 5000.0,
            "Gain": 0.0,
            self.RATE: 50.0,
            self.SWITCH: False,
        }
        triggers = {"TriggerSelector": "FrameStart", "TriggerMode": "Off"} if self.TRIGGERS else {}
        self.values = standard | triggers | self.OWN | values

    def read(self, name):
        if name == "TriggerMode":
            return "On" if self.values["TriggerSelector"] in self.triggered else "Off"
        return self.rate() if "Resulting" in name else self.values[name]

    def bounds(self, name):
        if name == self.RATE:
            return 1.0, min(self.FASTEST, 1e6 / (self.values["ExposureTime"] + 100))
        if name == "ExposureTime" and self.values[self.SWITCH]:
            return 10.0, 1e6 / self.values[self.RATE] - 99
        return -math.inf, math.inf

    def is_locked(self, name):
        locked = self.acquiring or self.values.get("TLParamsLocked")
        return name in self.stuck or (locked and name in LOCKED_WHILE_ACQUIRING)

    def write(self, name, value):
        if name not in self.values or self.is_locked(name):
            raise RefusedError(f"[{name}] access denied")
        least, most = self.bounds(name)
        if isinstance(value, int | float) and not least <= value <= most:
            raise RefusedError(f"[{name}] {value} is not from {least} to {most}")
        if name == "TriggerSelector" and value not in self.TRIGGERS:
            raise RefusedError(f"[{name}] {value} is not an entry")
        if name == "TriggerMode":
            change = self.triggered.add if value == "On" else self.triggered.discard
            change(self.values["TriggerSelector"])
        self.writes.append((name, value))
        self.values[name] = value

    def rate(self):
        fastest = min(self.FASTEST, 1e6 / (self.values["ExposureTime"] + 100))
        return min(fastest, self.values[self.RATE]) if self.values[self.SWITCH] else fastest

    def start(self):
        self.acquiring, self.started, self.exposed = True, time.monotonic(), []

    def stop(self):
        self.acquiring = False

    def due(self):
        """When the next frame arrives."""
        if not (self.acquiring and self.plugged) or self.triggered:
            return math.inf
        return self._next_start() + self.values["ExposureTime"] / 1e6 + READOUT_SECONDS

    def _next_start(self):
        return self.started + len(self.exposed) / (self.pace * self.rate())

    def send(self):
        """The next frame's id, its stamp in nanoseconds since power-up, and its bytes."""
        start, frame = self._next_start(), self.frames[len(self.exposed) % len(self.frames)]
        self.exposed.append(start + self.values["ExposureTime"] / 2e6)
        return len(self.exposed), int(1e9 * (start - self.started + 60)), self.encode(frame)

    def encode(self, frame):
        rows = frame if self.padding else [frame]
        after = b"\xee" * self.padding
        data = b"".join(packed(row, self.values["PixelFormat"]) + after for row in rows)
        return data + b"\xee" * (self.trailer + 24 * self.values.get("ChunkModeActive", 0))

    def leader(self):
        """What a frame says of itself: its width, its height and its format."""
        return self.values["Width"], self.values["Height"], CODES[self.values["PixelFormat"]]


class Fx10(Camera):
    """It has a switch of its own name, and a shutter that moves only when its value changes."""

    SWITCH, FASTEST = "EnAcquisitionFrameRate", 324.0
    OWN = {"MotorShutter_PulseRev": 200, "MotorShutter_PulseFwd": 200, "EnStatusLine": False}  # noqa: RUF012
    shutter_open, moving_until = True, 0.0

    def bounds(self, name):
        return (1, 255) if "Shutter" in name else super().bounds(name)

    def write(self, name, value):
        changed = self.values.get(name) != value
        super().write(name, value)
        if "Shutter" in name and changed:
            self.shutter_open = name.endswith("Rev")
            self.moving_until = time.monotonic() + value / 1000

    def encode(self, frame):
        if self.exposed and self.exposed[-1] < self.moving_until:
            return super().encode(frame // 2)
        return super().encode(frame if self.shutter_open else np.full_like(frame, DARK))


class Flir(Camera):
    """A Chameleon3, with everything automatic from the factory, and read-only while it is."""

    SWITCH = "AcquisitionFrameRateEnabled"
    OWN = {  # noqa: RUF012
        SWITCH: True,
        "AcquisitionFrameRateAuto": "Continuous",
        "ExposureAuto": "Continuous",
        "GainAuto": "Continuous",
        "GammaEnabled": True,
        "Gamma": 0.8,
        "ChunkModeActive": False,
        "TLParamsLocked": 0,
    }

    def is_locked(self, name):
        values = self.values
        return super().is_locked(name) or {
            "ExposureTime": values["ExposureAuto"] != "Off",
            "Gain": values["GainAuto"] != "Off",
            "Gamma": not values["GammaEnabled"],
            self.RATE: values["AcquisitionFrameRateAuto"] != "Off" or not values[self.SWITCH],
        }.get(name)


class Basler(Camera):
    """It takes any rate with any exposure, and only `ResultingFrameRate` says what comes of it."""

    OWN = {"ResultingFrameRate": 0.0, "ExposureAuto": "Off", "GainAuto": "Off", "Gamma": 1.0}  # noqa: RUF012
    TRIGGERS = ("FrameStart", "FrameBurstStart")

    def bounds(self, name):
        return (0.1, 1e6) if name == self.RATE else (-math.inf, math.inf)


class Plain(Camera):
    """An unknown maker's, with no triggers, an older name for its rate, and no idle stop."""

    RATE, TRIGGERS = "AcquisitionFrameRateAbs", ()

    def is_locked(self, name):
        return super().is_locked(name) or (name == self.RATE and not self.values[self.SWITCH])

    def stop(self):
        if not self.acquiring:
            raise RefusedError("[AcquisitionStop] access denied")
        super().stop()


class Lucid(Camera):
    """It will not turn its rate on while that is one that it cannot keep."""

    def write(self, name, value):
        if name == self.SWITCH and self.values[self.RATE] > self.bounds(self.RATE)[1]:
            raise RefusedError(f"[{name}] invalid parameter")
        super().write(name, value)
