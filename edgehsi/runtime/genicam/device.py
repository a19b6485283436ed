"""One connection to a camera: opening it, setting it up, and taking its frames."""

import ctypes
import ipaddress
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from edgehsi.errors import InputError
from edgehsi.events import EventKind, Severity
from edgehsi.files.records import from_plain
from edgehsi.formats.cubes.cube import Layout
from edgehsi.runtime.genicam.aravis import (
    CameraRefusalError,
    CameraSilentError,
    call,
    enlarge_buffer,
)
from edgehsi.runtime.genicam.settings import FORMATS, CameraSettings, PixelFormat

SCHEME = "genicam://"

_CONTROL_PORT, _PRIVILEGE_REGISTER = 3956, 0x0A00  # fixed by GigE Vision
_CONTINUOUS, _CHECK_RANGES, _NO_PACKET_SOCKET = 0, 1, 1  # values of Aravis's enums
_BUFFER_BYTES = 2**27  # about a second of a fast camera, for when the machine stalls
_BUFFER_COUNTS = (16, 1024)  # the limits of their number, for very large and very small frames


class CameraEvent(EventKind):
    """What can be wrong with a camera's settings."""

    WRONG_RATE = Severity.WARNING, "Camera at {rate:.0f} lines/s. Shorten exposure"


@dataclass(frozen=True)
class Address:
    """A network camera's IPv4 address, or a USB camera's id."""

    text: str
    on_network: bool


def parse_address(name: str) -> Address:
    text = name[len(SCHEME) :].strip().removesuffix("/")
    with suppress(ValueError):
        found = ipaddress.IPv4Address(text)
        if not (found.is_multicast or found.is_unspecified or found.is_reserved):
            return Address(text, True)
    if not text.isprintable() or re.fullmatch(r"|[\d.]*\.[\d.]*(:\d+)?|localhost", text):
        raise InputError(
            f"{name}: not one camera's address. Write {SCHEME}IPV4_ADDRESS for a network camera, "
            f"or {SCHEME}ID for a USB one."
        )
    return Address(text, False)


@dataclass(frozen=True)
class Frame:
    """One frame, with its stamp in seconds. `line` is (1, samples, bands), or None if lost."""

    id: int
    stamp: float
    line: np.ndarray | None


class Device:
    """One connection to a camera. Call `start`, then `frame` repeatedly, and always `close`.

    Attributes:
        rate: Frames a second, as the camera states it.
    """

    format: PixelFormat

    def __init__(self, address: Address, layout: Layout, settings: CameraSettings) -> None:
        self._address, self._layout, self._settings = address, layout, settings
        self._name = SCHEME + address.text
        self._device = self._camera = self._stream = 0  # pointers to Aravis's objects
        self._buffers: dict[int, np.ndarray] = {}
        self.rate: float | None = None

    def start(self, rate: float | None) -> None:
        try:
            self._device = self._over_the_network() if self._address.on_network else self._on_usb()
            if self._address.on_network and not call("arv_gv_device_is_controller", self._device):
                raise CameraSilentError("another program has control of it")
            self._camera = call("arv_camera_new_with_device", self._device)
            self._set_up(rate)
            self._check()
            self._acquire()
        except CameraRefusalError as error:
            raise CameraSilentError(str(error)) from None

    def _over_the_network(self) -> int:
        """Straight to its address: opening by name would broadcast a search."""
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            try:
                probe.connect((self._address.text, _CONTROL_PORT))  # which sends nothing
            except OSError as error:
                raise CameraSilentError(error.strerror) from None
            ours = probe.getsockname()[0]
        ends = [call("g_inet_address_new_from_string", each) for each in (ours, self._address.text)]
        try:
            return call("arv_gv_device_new", *ends)
        finally:
            for end in ends:
                call("g_object_unref", end)

    def _on_usb(self) -> int:
        bus = call("arv_uv_interface_get_instance")
        if not (device := call("arv_interface_open_device", bus, self._address.text)):
            raise CameraSilentError("no USB camera has that id")
        return device

    @contextmanager
    def _setting(self, key: str) -> Iterator[None]:
        try:
            yield
        except CameraRefusalError as error:
            raise InputError(
                f"{self._name}: refuses '{key}' ({error}). Look up what it takes in its manual."
            ) from None

    def _set_up(self, rate: float | None) -> None:
        camera, settings = self._camera, self._settings
        call("arv_camera_set_range_check_policy", camera, _CHECK_RANGES)
        with suppress(CameraRefusalError):  # some have no other mode, and no such feature
            call("arv_camera_set_acquisition_mode", camera, _CONTINUOUS)
        code = FORMATS[settings.pixel_format].code if settings.pixel_format else None
        if code == call("arv_camera_get_pixel_format", camera):
            code = None
        exposure, packet = settings.exposure_ms, self._address.on_network and settings.packet_size
        for key, function, values in (
            ("camera.binning", "set_binning", settings.binning),
            ("camera.region", "set_region", settings.region),
            ("camera.pixel_format", "set_pixel_format", code and [code]),
            ("camera.exposure_ms", "set_exposure_time", exposure and [1000 * exposure]),
            ("rate", "set_frame_rate", rate and [rate]),
            ("camera.packet_size", "gv_set_packet_size", packet and [packet]),
        ):
            if values:
                with self._setting(key):
                    call(f"arv_camera_{function}", camera, *values)
        for name, value in settings.features.items():
            with self._setting(f"camera.features.{name}"):
                self._write(name, value)
        with suppress(CameraRefusalError):
            self.rate = call("arv_camera_get_frame_rate", camera) or None
        if rate and self.rate and abs(self.rate / rate - 1) > 0.02:
            long = f"{self._name}: runs at {self.rate:.1f} lines/s, and not {rate:g}."
            CameraEvent.WRONG_RATE.report(long, rate=self.rate)

    def _write(self, name: str, value: str | None) -> None:
        if not (node := call("arv_device_get_feature", self._device, name)):
            raise CameraRefusalError("it has no feature of that name")

        def is_a(kind: str) -> bool:
            return call("g_type_check_instance_is_a", node, call(f"arv_gc_{kind}_get_type"))

        if is_a("command"):
            return call("arv_camera_execute_command", self._camera, name)
        kinds: dict[str, type] = {"boolean": bool, "integer": int, "float": float}
        kind = "string" if is_a("enumeration") else next(filter(is_a, kinds), "string")
        typed: object = from_plain(
            kinds.get(kind, str), value, self._name, f"camera.features.{name}"
        )
        call(f"arv_camera_set_{kind}", self._camera, name, typed)

    def _check(self) -> None:
        """That its frames are the header's lines."""
        layout, code = self._layout, call("arv_camera_get_pixel_format", self._camera)
        size = [call("arv_camera_get_integer", self._camera, side) for side in ("Width", "Height")]
        wanted = [layout.samples, layout.bands][:: -1 if self._settings.transposed else 1]
        if size != wanted:
            remedy = "Set 'camera.region' and 'camera.binning', or correct the header."
            raise InputError(
                f"{self._name}: its frames are {size[0]} wide and {size[1]} high, and the header "
                f"has {layout.samples} samples of {layout.bands} bands. "
                + ("Change 'camera.transposed'." if size == wanted[::-1] else remedy)
            )
        if not (known := [each for each in FORMATS.values() if each.code == code]):
            raise InputError(
                f"{self._name}: sends pixel format {code:#010x}. Set 'camera.pixel_format' to one "
                f"of {', '.join(each.name for each in FORMATS.values())}."
            )
        self.format = known[0]
        if np.iinfo(layout.dtype).max < self.format.ceiling:
            raise InputError(
                f"{self._name}: sends {self.format.name}, which the header's {layout.dtype} cannot "
                "hold. Set its 'data type' to 12."
            )

    def _acquire(self) -> None:
        camera, used = self._camera, self.format.size(self._layout.samples * self._layout.bands)
        payload = call("arv_camera_get_payload", camera)
        if not used <= payload <= 2 * used + 2**16:
            raise CameraRefusalError(f"it sends {payload} bytes for a frame of {used}")
        if self._address.on_network:
            call("arv_camera_gv_set_stream_options", camera, _NO_PACKET_SOCKET)
        self._stream = call("arv_camera_create_stream", camera, None, None)
        if self._address.on_network:
            enlarge_buffer(self._stream)
        for _ in range(np.clip(_BUFFER_BYTES // payload, *_BUFFER_COUNTS)):
            memory = np.ones(payload, np.uint8)  # zeros would get their pages only as frames come
            buffer = call("arv_buffer_new", payload, memory.ctypes.data)
            self._buffers[buffer] = memory[:used]
            call("arv_stream_push_buffer", self._stream, buffer)
        call("arv_camera_start_acquisition", camera)

    def frame(self, seconds: float) -> Frame | None:
        """The next, if one comes in that time."""
        buffer = call("arv_stream_try_pop_buffer", self._stream)
        if not buffer and seconds:
            buffer = call("arv_stream_timeout_pop_buffer", self._stream, int(1e6 * seconds))
        if not buffer:
            return None
        try:
            damaged = call("arv_buffer_get_status", buffer)
            return Frame(
                call("arv_buffer_get_frame_id", buffer),
                call("arv_buffer_get_timestamp", buffer) / 1e9,
                None if damaged else self._line(self._buffers[buffer]),
            )
        finally:
            call("arv_stream_push_buffer", self._stream, buffer)

    def _line(self, data: np.ndarray) -> np.ndarray:
        samples, bands, settings = self._layout.samples, self._layout.bands, self._settings
        counts = self.format.unpack(data)[: samples * bands]
        rows = (
            counts.reshape(samples, bands).T if settings.transposed else counts.reshape(bands, -1)
        )
        rows = rows[::-1] if settings.reverse_bands else rows
        return np.ascontiguousarray(rows, self._layout.dtype).T[None]

    def is_ours(self) -> bool:
        """Whether it answers, and has not been restarted since it was set up."""
        register, value = _PRIVILEGE_REGISTER * self._address.on_network, ctypes.c_uint()
        try:
            call("arv_device_read_register", self._device, register, ctypes.byref(value))
        except (CameraSilentError, CameraRefusalError):
            return False
        return bool(value.value) or not self._address.on_network

    def close(self) -> None:
        """It takes some seconds if the camera is gone."""
        if self._stream:
            with suppress(CameraSilentError, CameraRefusalError):
                call("arv_camera_stop_acquisition", self._camera)
        for each in filter(None, (self._stream, self._camera, self._device)):
            call("g_object_unref", each)
        self._device = self._camera = self._stream = 0
