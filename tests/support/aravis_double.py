"""A stand-in for the Aravis library of a given release, over one of `strict_cameras`.

Aravis's own simulator takes any setting. This one uses no network, and fails through `GError`.
"""

import ctypes
import time
from collections import deque
from contextlib import contextmanager
from unittest.mock import patch

from edgehsi.runtime.genicam import aravis
from tests.support.fake_camera import CODES
from tests.support.strict_cameras import RefusedError

_DEVICE_ERRORS, _PROTOCOL_ERROR, _TIMEOUT = 77, 3, 5
_SINCE = {"arv_buffer_get_image_padding": 23}
# The interfaces of each type of feature. As in Aravis, an enumeration is an integer too.
_COMMAND, _ENUMERATION, _BOOLEAN, _INTEGER, _FLOAT = range(1, 6)
_KINDS = {
    type(None): {_COMMAND},
    str: {_ENUMERATION, _INTEGER},
    bool: {_BOOLEAN},
    int: {_INTEGER},
    float: {_FLOAT},
}


@contextmanager
def installed(camera, release=20):
    """Inside it, edgehsi loads this in place of Aravis 0.8.`release`."""
    calls = Calls(camera, release)
    library = Library(calls)
    aravis.functions.cache_clear()
    try:
        with patch.multiple(aravis, CDLL=lambda _: library, PyDLL=lambda _: library):
            yield calls
    finally:
        aravis.functions.cache_clear()


class Library:
    """What ctypes would give: a function by each name that the release has."""

    def __init__(self, calls):
        self._calls = calls

    def __getattr__(self, name):
        calls = self._calls
        if calls.release < _SINCE.get(name, 0):
            raise AttributeError(f"undefined symbol: {name}")
        method = getattr(calls, name.removeprefix("arv_"))

        def function(*arguments):
            assert len(arguments) == len(function.argtypes), name
            for kind, argument in zip(function.argtypes, arguments, strict=True):
                kind.from_param(argument)
            values = [a.decode() if isinstance(a, bytes) else a for a in arguments]
            if function.argtypes[-1:] != [aravis._ERROR]:
                return method(*values)
            try:
                if calls.camera.plugged:
                    return method(*values[:-1])
                code, message = _TIMEOUT, "timeout"
            except RefusedError as error:
                code, message = _PROTOCOL_ERROR, str(error)
            values[-1]._obj.contents = aravis._GError(_DEVICE_ERRORS, code, message.encode())
            return 0

        return function


def _constant(value):
    return lambda *_: value


class Calls:
    """Aravis's functions, without their `arv_`. `usb_mode` is the one that the stream was given."""

    g_inet_address_new_from_string = gv_device_new = camera_new_with_device = _constant(1)
    uv_interface_get_instance = interface_open_device = gv_device_is_controller = _constant(1)
    gc_feature_node_is_implemented = gc_feature_node_is_available = _constant(1)
    g_object_set = g_object_unref = g_error_free = _constant(None)
    camera_set_range_check_policy = camera_gv_set_stream_options = _constant(None)
    gv_stream_get_port = _constant(-1)
    buffer_get_status = _constant(0)
    device_error_quark = _constant(_DEVICE_ERRORS)
    gc_command_get_type = _constant(_COMMAND)
    gc_enumeration_get_type = _constant(_ENUMERATION)
    gc_boolean_get_type = _constant(_BOOLEAN)
    gc_integer_get_type = _constant(_INTEGER)
    gc_float_get_type = _constant(_FLOAT)

    def __init__(self, camera, release):
        self.camera, self.release, self.usb_mode = camera, release, None
        self._mode = int(release >= 28)

    def get_micro_version(self):
        return self.release

    def device_get_feature(self, _, name):
        names = list(self.camera.values)
        return names.index(name) + 1 if name in names else None

    def g_type_check_instance_is_a(self, node, kind):
        return kind in _KINDS[type(list(self.camera.values.values())[node - 1])]

    def device_read_register(self, _, __, value):
        value._obj.value = 2

    def _set(self, name, value, *types):
        if type(self.camera.values.get(name)) not in types:
            raise RefusedError(f"[{name}] is not of that type")
        self.camera.write(name, types[0](value))

    def camera_set_string(self, _, name, value):
        self._set(name, value, str)

    def camera_set_boolean(self, _, name, value):
        self._set(name, value, bool)

    def camera_set_integer(self, _, name, value):
        self._set(name, value, int)

    def camera_set_float(self, _, name, value):
        self._set(name, value, float)

    def camera_execute_command(self, _, name):
        self.camera.write(name, None)

    def camera_get_string(self, _, name):
        return self.camera.read(name).encode()

    def camera_get_integer(self, _, name):
        return int(self.camera.read(name))

    camera_get_boolean = camera_get_integer

    def camera_get_float(self, _, name):
        return self.camera.read(name)

    def camera_get_float_bounds(self, _, name, least, most):
        least._obj.value, most._obj.value = self.camera.bounds(name)

    def camera_set_binning(self, _, across, down):
        self.camera.write("BinningHorizontal", across)
        self.camera.write("BinningVertical", down)

    def camera_set_region(self, _, *region):
        for name, value in zip(("OffsetX", "OffsetY", "Width", "Height"), region, strict=True):
            self.camera.write(name, value)

    def camera_set_pixel_format(self, _, code):
        self.camera.write("PixelFormat", next(name for name in CODES if CODES[name] == code))

    def camera_get_pixel_format(self, _):
        return CODES[self.camera.values["PixelFormat"]]

    def camera_set_exposure_time(self, _, microseconds):
        self._set("ExposureTime", microseconds, float)

    def camera_get_exposure_time(self, _):
        return self.camera.read("ExposureTime")

    def camera_set_acquisition_mode(self, _, mode):
        self.camera.write("AcquisitionMode", ("Continuous", "SingleFrame")[mode])

    def camera_gv_set_packet_size(self, _, size):
        self.camera.write("GevSCPSPacketSize", size)

    def camera_uv_set_usb_mode(self, _, mode):
        self._mode = mode

    def camera_get_payload(self, _):
        return len(self.camera.encode(self.camera.frames[0]))

    def camera_create_stream(self, *_):
        self.usb_mode, self._free = self._mode, deque()
        return 1

    def camera_start_acquisition(self, _):
        self.camera.start()

    def camera_stop_acquisition(self, _):
        self.camera.stop()

    def buffer_new(self, size, address):
        self._size = size
        return address

    def stream_push_buffer(self, _, buffer):
        self._free.append(buffer)

    def stream_try_pop_buffer(self, _):
        if self.camera.due() > time.monotonic():
            return None
        self._id, self._stamp, data = self.camera.send()
        ctypes.memmove(buffer := self._free.popleft(), data, min(len(data), self._size))
        return buffer

    def stream_timeout_pop_buffer(self, stream, microseconds):
        time.sleep(max(0, min(self.camera.due() - time.monotonic(), microseconds / 1e6)))
        return self.stream_try_pop_buffer(stream)

    def buffer_get_frame_id(self, _):
        return self._id

    def buffer_get_timestamp(self, _):
        return self._stamp

    def buffer_get_image_width(self, _):
        return self.camera.leader()[0]

    def buffer_get_image_height(self, _):
        return self.camera.leader()[1]

    def buffer_get_image_pixel_format(self, _):
        return self.camera.leader()[2]

    def buffer_get_image_padding(self, _, after_row, after_frame):
        after_row._obj.value, after_frame._obj.value = self.camera.padding, self.camera.trailer
