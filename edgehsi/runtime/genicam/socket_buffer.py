"""Room for a GigE camera's packets. In the system's usual buffer, most frames are damaged."""

import socket
from contextlib import suppress
from pathlib import Path

from edgehsi.runtime.genicam.aravis import call

SOCKET_BYTES = 2**25

_FIXED = 0


def enlarge_buffer(stream: int) -> None:
    """Aravis would do it only once a frame is arriving, which is too late for that frame.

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
