"""Stand-ins for a camera's server, on loopback."""

import socket
import threading
import time
from contextlib import contextmanager, suppress

from tests.support.scenes import stored


@contextmanager
def beside(work):
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    yield
    thread.join(30)


@contextmanager
def server(*connections, pause=0.0, patience=None, hold=0.0):
    """Sends each piece of data on a connection of its own, and then stops listening."""
    listener = socket.create_server(("127.0.0.1", 0))

    listener.settimeout(patience)

    def serve():
        with listener, suppress(OSError):  # the flight may have been stopped
            for data in connections:
                with listener.accept()[0] as connection:
                    time.sleep(pause)
                    connection.sendall(data)
                    time.sleep(hold)

    address = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
    with beside(serve):
        yield address


def framed(cube, counters, size=2):
    return b"".join(
        n.to_bytes(size, "little") + stored(line[None])
        for n, line in zip(counters, cube, strict=True)
    )
