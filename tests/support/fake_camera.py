"""Aravis's simulated GigE camera at 127.0.0.1, serving given lines. It is a program of its own.

It binds a broadcast address, so it refuses to start where there is any network but loopback.
"""

import argparse
import ctypes
import socket
import sys
import tempfile
from ctypes import POINTER, c_double, c_size_t, c_uint, c_void_p
from pathlib import Path

import numpy as np

FIRST_ID = 65_401
CODES = {
    "Mono8": 0x01080001,
    "Mono10": 0x01100003,
    "Mono10p": 0x010A0046,
    "Mono10Packed": 0x010C0004,
    "Mono12": 0x01100005,
    "Mono16": 0x01100007,
    "Mono12p": 0x010C0047,
    "Mono12Packed": 0x010C0006,
}
_WIDTH, _HEIGHT, _ACQUIRING, _FORMAT = 0x100, 0x104, 0x124, 0x128
_FILL = ctypes.CFUNCTYPE(None, c_void_p, c_void_p, c_uint, c_uint, c_uint)


def packed(frame, name):
    """A frame's bytes, bit by bit as the standards draw them."""
    if name in ("Mono8", "Mono10", "Mono12", "Mono16"):
        return frame.astype("u1" if name == "Mono8" else "<u2").tobytes()
    pixels, depth = frame.reshape(-1, 1), int(name[4:6])
    if not name.endswith("Packed"):
        return np.packbits(pixels >> np.arange(depth) & 1, bitorder="little").tobytes()
    high, low = np.r_[depth - 8 : depth], np.r_[: depth - 8, [15] * (12 - depth)].astype(int)
    bits = np.zeros((len(pixels), 12), np.uint8)
    bits[0::2] = pixels[0::2] >> np.r_[high, low] & 1
    bits[1::2] = pixels[1::2] >> np.r_[low, high] & 1
    return np.packbits(bits, bitorder="little").tobytes()


def call(name, result, *arguments):
    function = getattr(ctypes.CDLL("libaravis-0.8.so.0"), name)
    function.restype = result
    return function(*arguments)


def description():
    """The simulator's own, with the 10-bit and 12-bit formats added to its list."""
    camera, size = c_void_p(call("arv_fake_camera_new", c_void_p, b"x")), c_size_t()
    text = call("arv_fake_camera_get_genicam_xml", c_void_p, camera, ctypes.byref(size))
    entries = "".join(
        f'<EnumEntry Name="{name}"><Value>{code}</Value></EnumEntry>'
        for name, code in CODES.items()
        if name not in ("Mono8", "Mono16")
    )
    mark = '<EnumEntry Name="Mono16"'
    return ctypes.string_at(text, size.value).decode().replace(mark, entries + mark, 1)


def main():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "there is more than loopback"
    parser = argparse.ArgumentParser()
    parser.add_argument("frames", help="a .npy of (frames, height, width)")
    parser.add_argument("--format", default="Mono16")
    parser.add_argument("--loss", type=float, default=0)
    parser.add_argument("--count", type=int, help="fall silent after so many frames")
    given = parser.parse_args()
    frames = np.load(given.frames)
    data = {CODES[given.format]: [packed(frame, given.format) for frame in frames]}

    with tempfile.TemporaryDirectory() as folder:
        (xml := Path(folder, "camera.xml")).write_text(description())
        names = b"127.0.0.1", b"TEST", bytes(xml)
        server = c_void_p(call("arv_gv_fake_camera_new_full", c_void_p, *names))
    call("g_object_set", None, server, b"gvsp-lost-ratio", c_double(given.loss), None)
    camera = c_void_p(call("arv_gv_fake_camera_get_fake_camera", c_void_p, server))
    library = ctypes.PyDLL("libaravis-0.8.so.0")
    library.arv_buffer_get_data.restype = c_void_p
    library.arv_buffer_get_data.argtypes = c_void_p, POINTER(c_size_t)
    sent = 0

    def write(register, value):
        call("arv_fake_camera_write_register", c_uint, camera, register, value)

    @_FILL
    def fill(buffer, _, exposure, gain, code):
        nonlocal sent
        if code not in data:
            name = next(name for name in CODES if CODES[name] == code)
            data[code] = [packed(frame, name) for frame in frames]
        frame = data[code][sent % len(frames)]
        ctypes.memmove(library.arv_buffer_get_data(buffer, None), frame, len(frame))
        if not sent:
            print(exposure, gain, flush=True)
        if (sent := sent + 1) == given.count:
            write(_ACQUIRING, 0)

    call("arv_fake_camera_set_fill_pattern", None, camera, fill, None)
    write(_HEIGHT, frames.shape[1])
    write(_WIDTH, frames.shape[2])
    write(_FORMAT, CODES[given.format])
    assert call("arv_gv_fake_camera_is_running", c_uint, server)
    print("ready", flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main()
