"""One connection to a camera: opening it, setting it up, and taking its frames."""

import ctypes
import ipaddress
import re
import socket
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError
from edgehsi.formats.cubes.cube import Layout
from edgehsi.runtime.genicam.aravis import (
    CameraRefusalError,
    CameraSilentError,
    call,
    enlarge_buffer,
    is_at_least,
    row_padding,
)
from edgehsi.runtime.genicam.features import Features
from edgehsi.runtime.genicam.pixels import FORMATS, PixelFormat, unpack
from edgehsi.runtime.genicam.set_up import SetUp
from edgehsi.runtime.genicam.settings import CameraSettings

SCHEME = "genicam://"

_CONTROL_PORT = 3956  # fixed by GigE Vision
_PRIVILEGE_REGISTER = 0x0A00  # likewise
_NO_PACKET_SOCKET = 1  # values of Aravis's enums
_ASYNCHRONOUS = 1
# Asynchronous USB is faster, but before this release of 0.8 it hangs when the cable is pulled.
_SAFE_ASYNCHRONOUS_RELEASE = 22
_BUFFER_BYTES = 2**27  # about a second of a fast camera, for when the machine stalls
_BUFFER_COUNTS = (16, 1024)  # the limits of their number, for very large and very small frames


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
    """One connection to a camera. Call `open`, `prepare`, `acquire`, `frame`, and always `close`.

    Attributes:
        set_up: Writes and reads its settings, once it is open.
        format: What it sends, once it is prepared.
    """

    set_up: SetUp
    format: PixelFormat

    def __init__(self, address: Address, layout: Layout, settings: CameraSettings) -> None:
        self._address = address
        self._layout = layout
        self._settings = settings
        self._name = SCHEME + address.text
        self._device = self._camera = self._stream = 0  # pointers to Aravis's objects
        self._buffers: dict[int, np.ndarray] = {}
        size = layout.samples, layout.bands
        self._width, self._height = size[::-1] if settings.transposed else size
        self._padding: int | None = None

    def open(self) -> None:
        self._device = self._over_the_network() if self._address.on_network else self._on_usb()
        if self._address.on_network and not call("arv_gv_device_is_controller", self._device):
            raise CameraSilentError("another program has control of it")
        self._camera = call("arv_camera_new_with_device", self._device)
        self._features = Features(self._device, self._camera)
        self.set_up = SetUp(self._name, self._features, self._settings)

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

    def prepare(self, rate: float | None) -> None:
        """Set it up, and check that its frames are the header's lines."""
        self.set_up.apply(rate, self._address.on_network)
        layout = self._layout
        code = call("arv_camera_get_pixel_format", self._camera)
        size = [call("arv_camera_get_integer", self._camera, side) for side in ("Width", "Height")]
        wanted = [self._width, self._height]
        if size != wanted:
            remedy = "Set 'camera.region' and 'camera.binning', or correct the header."
            raise InputError(
                f"{self._name}: its frames are {size[0]} wide and {size[1]} high, and the header "
                f"has {layout.samples} samples of {layout.bands} bands. "
                + ("Change 'camera.transposed'." if size == wanted[::-1] else remedy)
            )
        known = [each for each in FORMATS.values() if each.code == code]
        if not known:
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

    def acquire(self) -> None:
        camera = self._camera
        used = self.format.size(self._layout.samples * self._layout.bands)
        payload = call("arv_camera_get_payload", camera)
        if not used <= payload <= 2 * used + 2**16:
            raise CameraRefusalError(f"it sends {payload} bytes for a frame of {used}")
        if self._address.on_network:
            call("arv_camera_gv_set_stream_options", camera, _NO_PACKET_SOCKET)
        elif is_at_least(_SAFE_ASYNCHRONOUS_RELEASE):
            call("arv_camera_uv_set_usb_mode", camera, _ASYNCHRONOUS)
        self._stream = call("arv_camera_create_stream", camera, None, None)
        if self._address.on_network:
            enlarge_buffer(self._stream)
        for _ in range(np.clip(_BUFFER_BYTES // payload, *_BUFFER_COUNTS)):
            memory = np.ones(payload, np.uint8)  # zeros would get their pages only as frames come
            buffer = call("arv_buffer_new", payload, memory.ctypes.data)
            self._buffers[buffer] = memory
            call("arv_stream_push_buffer", self._stream, buffer)
        call("arv_camera_start_acquisition", camera)

    def frame(self, seconds: float, line: np.ndarray) -> Frame | None:
        """The next, if one comes in that time, unpacked into the (1, samples, bands) `line`."""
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
                None if damaged else self._unpacked(buffer, line),
            )
        finally:
            call("arv_stream_push_buffer", self._stream, buffer)

    def _unpacked(self, buffer: int, line: np.ndarray) -> np.ndarray:
        if self._padding is None:
            self._padding = self._examine_first(buffer)
        rows = line[0].T[::-1] if self._settings.reverse_bands else line[0].T
        out = rows.T if self._settings.transposed else rows
        unpack(self._buffers[buffer], self.format, self._width, self._height, self._padding, out)
        return line

    def _examine_first(self, buffer: int) -> int:
        """Check that the first frame is what the camera promised, and give its rows' padding."""
        width = self._width
        height = self._height
        payload = len(self._buffers[buffer])
        sent = [
            call(f"arv_buffer_get_image_{n}", buffer) for n in ("width", "height", "pixel_format")
        ]
        described = any(sent)  # a frame of chunks does not describe itself
        if described and sent != [width, height, self.format.code]:
            raise InputError(
                f"{self._name}: is set to {width} by {height} of {self.format.name}, and sends "
                f"{sent[0]} by {sent[1]} of format {sent[2]:#010x}. Turn it off and on again."
            )
        padding = self._settings.row_padding
        if padding is None and described:
            padding = row_padding(buffer)
        if padding is None:
            padding = self._infer_padding(payload)
        if self.format.frame_size(width, height, padding) > payload:
            raise InputError(
                f"{self._name}: its frames of {payload} bytes have no room for {padding} after "
                "each row. Correct 'camera.row_padding'."
            )
        return padding

    def _infer_padding(self, payload: int) -> int:
        """From the camera's features, for an Aravis that does not pass on what a frame declares."""
        row_bytes = self.format.size(self._width)
        spare = payload - self._height * row_bytes
        if spare < self._height:
            return 0
        pitch = self._features.read("LinePitch") or 0
        if pitch >= row_bytes:
            return pitch - row_bytes
        after_rows = spare % self._height == 0 and not self._features.is_on("ChunkModeActive")
        padding = spare // self._height if after_rows else 0
        AlarmKind.PADDING_GUESSED.report(
            f"{self._name}: its frames have {spare} bytes to spare, of which {padding} are taken "
            "to follow each row. If the spectra look right, set 'camera.row_padding' to that."
        )
        return padding

    def is_ours(self) -> bool:
        """Whether it answers, and has not been restarted since it was set up."""
        register = _PRIVILEGE_REGISTER if self._address.on_network else 0
        value = ctypes.c_uint()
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
