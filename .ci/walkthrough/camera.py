"""The walk-through's camera: repeats a flight's lines on loopback, to one client after another."""

import itertools
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

LINES = 24  # in make_flight.py's flight
RATE = 50  # lines a second, as the stand-in editor puts in the profile

data = Path(sys.argv[1]).read_bytes()
size = len(data) // LINES
with socket.create_server(("127.0.0.1", 5600)) as server:
    while True:
        with server.accept()[0] as client, suppress(OSError):
            began = time.monotonic()
            for line in itertools.count():
                time.sleep(max(0, began + line / RATE - time.monotonic()))
                client.sendall(data[line % LINES * size :][:size])
