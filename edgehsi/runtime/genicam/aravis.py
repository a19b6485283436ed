"""The few functions of Aravis 0.8 that are needed, through ctypes."""

import ctypes
import functools
import socket
from contextlib import suppress
from ctypes import (
    CDLL,
    POINTER,
    PyDLL,
    c_char_p,
    c_double,
    c_int,
    c_int64,
    c_size_t,
    c_uint,
    c_uint64,
    c_void_p,
)
from pathlib import Path
from typing import Any

from edgehsi.errors import EdgeHSIError

_LIBRARY = "libaravis-0.8.so.0"
# ArvDeviceError's codes for not connected, a failed transfer, a timeout, and not found.
_SILENCES = (2, 4, 5, 6)


class _GError(ctypes.Structure):
    """An error, as GLib and Aravis report one."""

    _fields_ = (("domain", c_uint), ("code", c_int), ("message", c_char_p))


_OBJECT = c_void_p
_ERROR = POINTER(POINTER(_GError))
# The result, and then the arguments. Those of GLib are found through Aravis, which links to it.
_WAITING: dict[str, tuple[Any, ...]] = {
    "g_inet_address_new_from_string": (_OBJECT, c_char_p),
    "g_object_set": (None, _OBJECT, c_char_p, c_int, c_void_p),
    "g_object_unref": (None, _OBJECT),
    "g_error_free": (None, POINTER(_GError)),
    "g_type_check_instance_is_a": (c_int, _OBJECT, c_size_t),
    **{
        f"arv_gc_{kind}_get_type": (c_size_t,)
        for kind in ("command", "enumeration", "boolean", "integer", "float")
    },
    "arv_gc_feature_node_is_implemented": (c_int, _OBJECT, _ERROR),
    "arv_gc_feature_node_is_available": (c_int, _OBJECT, _ERROR),
    "arv_get_micro_version": (c_uint,),
    "arv_device_error_quark": (c_uint,),
    "arv_gv_device_new": (_OBJECT, _OBJECT, _OBJECT, _ERROR),
    "arv_gv_device_is_controller": (c_int, _OBJECT),
    "arv_uv_interface_get_instance": (_OBJECT,),
    "arv_interface_open_device": (_OBJECT, _OBJECT, c_char_p, _ERROR),
    "arv_device_get_feature": (_OBJECT, _OBJECT, c_char_p),
    "arv_device_read_register": (c_int, _OBJECT, c_uint64, POINTER(c_uint), _ERROR),
    "arv_camera_new_with_device": (_OBJECT, _OBJECT, _ERROR),
    "arv_camera_set_range_check_policy": (None, _OBJECT, c_int),
    "arv_camera_set_binning": (None, _OBJECT, c_int, c_int, _ERROR),
    "arv_camera_set_region": (None, _OBJECT, *[c_int] * 4, _ERROR),
    "arv_camera_set_pixel_format": (None, _OBJECT, c_uint, _ERROR),
    "arv_camera_get_pixel_format": (c_uint, _OBJECT, _ERROR),
    "arv_camera_set_exposure_time": (None, _OBJECT, c_double, _ERROR),
    "arv_camera_get_exposure_time": (c_double, _OBJECT, _ERROR),
    "arv_camera_set_acquisition_mode": (None, _OBJECT, c_int, _ERROR),
    "arv_camera_execute_command": (None, _OBJECT, c_char_p, _ERROR),
    "arv_camera_set_string": (None, _OBJECT, c_char_p, c_char_p, _ERROR),
    "arv_camera_set_boolean": (None, _OBJECT, c_char_p, c_int, _ERROR),
    "arv_camera_set_integer": (None, _OBJECT, c_char_p, c_int64, _ERROR),
    "arv_camera_get_integer": (c_int64, _OBJECT, c_char_p, _ERROR),
    "arv_camera_set_float": (None, _OBJECT, c_char_p, c_double, _ERROR),
    "arv_camera_get_string": (c_char_p, _OBJECT, c_char_p, _ERROR),
    "arv_camera_get_boolean": (c_int, _OBJECT, c_char_p, _ERROR),
    "arv_camera_get_float": (c_double, _OBJECT, c_char_p, _ERROR),
    "arv_camera_get_float_bounds": (None, _OBJECT, c_char_p, *[POINTER(c_double)] * 2, _ERROR),
    "arv_camera_uv_set_usb_mode": (None, _OBJECT, c_int),
    "arv_camera_get_payload": (c_uint, _OBJECT, _ERROR),
    "arv_camera_gv_set_packet_size": (None, _OBJECT, c_int, _ERROR),
    "arv_camera_gv_set_stream_options": (None, _OBJECT, c_int),
    "arv_camera_create_stream": (_OBJECT, _OBJECT, c_void_p, c_void_p, _ERROR),
    "arv_camera_start_acquisition": (None, _OBJECT, _ERROR),
    "arv_camera_stop_acquisition": (None, _OBJECT, _ERROR),
    "arv_gv_stream_get_port": (ctypes.c_uint16, _OBJECT),
    "arv_buffer_new": (_OBJECT, c_size_t, c_void_p),
    "arv_stream_timeout_pop_buffer": (_OBJECT, _OBJECT, c_uint64),
}
# These keep the interpreter's lock, since getting it back would take longer than they do.
_INSTANT: dict[str, tuple[Any, ...]] = {
    "arv_stream_try_pop_buffer": (_OBJECT, _OBJECT),
    "arv_stream_push_buffer": (None, _OBJECT, _OBJECT),
    "arv_buffer_get_status": (c_int, _OBJECT),
    "arv_buffer_get_frame_id": (c_uint64, _OBJECT),
    "arv_buffer_get_timestamp": (c_uint64, _OBJECT),
    "arv_buffer_get_image_width": (c_int, _OBJECT),
    "arv_buffer_get_image_height": (c_int, _OBJECT),
    "arv_buffer_get_image_pixel_format": (c_uint, _OBJECT),
    "arv_buffer_get_image_padding": (None, _OBJECT, *[POINTER(c_int)] * 2),
}
# Older releases lack these, and do without.
_OPTIONAL = ("arv_buffer_get_image_padding", "arv_get_micro_version", "arv_camera_uv_set_usb_mode")


class CameraSilentError(Exception):
    """The camera cannot be reached just now."""


class CameraRefusalError(Exception):
    """The camera answered, and would not do it."""


@functools.cache
def functions() -> dict[str, Any]:
    found = {}
    try:
        for loader, signatures in ((CDLL, _WAITING), (PyDLL, _INSTANT)):
            library = loader(_LIBRARY)
            for name, (result, *arguments) in signatures.items():
                if name in _OPTIONAL and not hasattr(library, name):
                    continue
                found[name] = function = getattr(library, name)
                function.restype = result
                function.argtypes = arguments
    except (OSError, AttributeError) as error:
        raise EdgeHSIError(
            f"Aravis 0.8 does not load ({error}). Run: sudo apt install libaravis-0.8-0"
        ) from None
    return found


def call(name: str, *arguments: object) -> Any:
    """Call a function, with text as bytes. One that reports an error raises it."""
    function = functions()[name]
    values = [each.encode() if isinstance(each, str) else each for each in arguments]
    if len(function.argtypes) == len(values):
        return function(*values)
    error = POINTER(_GError)()
    result = function(*values, ctypes.byref(error))
    if not error:
        return result
    message = (error[0].message or b"").decode(errors="replace")
    silent = error[0].domain == call("arv_device_error_quark") and error[0].code in _SILENCES
    call("g_error_free", error)
    raise (CameraSilentError if silent else CameraRefusalError)(message)


def is_at_least(release: int) -> bool:
    """Whether this Aravis is 0.8.`release` or newer. Only 0.8.20 and newer say which they are."""
    return "arv_get_micro_version" in functions() and call("arv_get_micro_version") >= release


def row_padding(buffer: int) -> int | None:
    """The bytes after each row, as the frame declares them. None if this Aravis cannot tell."""
    if "arv_buffer_get_image_padding" not in functions():
        return None
    after_row = c_int()
    after_frame = c_int()
    call("arv_buffer_get_image_padding", buffer, *map(ctypes.byref, (after_row, after_frame)))
    return after_row.value


SOCKET_BYTES = 2**25

_FIXED = 0


def enlarge_buffer(stream: int) -> None:
    """Enlarge a GigE stream's socket buffer now. Aravis would wait until a frame is arriving.

    It does not give its socket out, so that is found among this process's own, by its port.
    """
    call("g_object_set", stream, "socket-buffer", _FIXED, None)
    call("g_object_set", stream, "socket-buffer-size", SOCKET_BYTES, None)
    port = call("arv_gv_stream_get_port", stream)
    for path in Path("/dev/fd").iterdir():
        if path.is_socket():
            with (
                suppress(OSError),
                socket.fromfd(int(path.name), socket.AF_INET, socket.SOCK_DGRAM) as found,
            ):
                if found.getsockname()[1:] == (port,):
                    found.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BYTES)
