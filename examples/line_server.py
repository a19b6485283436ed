"""Send a cube's lines over TCP, as a camera's own computer would, to one `edgehsi stream`.

python examples/line_server.py demo/survey.hdr
edgehsi stream demo/bundle tcp://127.0.0.1:5000 --header demo/survey.hdr --counter-bytes 4 \
    --out map.hdr
"""

import argparse
import socket
import time

import edgehsi

COUNTER_BYTES = 4  # The same as stream's --counter-bytes.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cube", help="An ENVI cube: BIL, little-endian, with no header offset.")
    parser.add_argument("--port", type=int, default=5000, help="0 takes any free port.")
    parser.add_argument("--rate", type=float, default=100, help="Lines a second.")
    arguments = parser.parse_args()

    cube = edgehsi.open_cube(arguments.cube)
    with socket.create_server(("127.0.0.1", arguments.port)) as server:
        print(f"Serving on tcp://127.0.0.1:{server.getsockname()[1]}", flush=True)
        connection, _ = server.accept()

    with connection:
        start = time.monotonic()
        for counter in range(cube.lines):
            time.sleep(max(0, start + counter / arguments.rate - time.monotonic()))
            # The bytes must be laid out as stream's --header says. BIL is (bands, samples).
            frame = cube.read(counter, counter + 1)[0].T
            connection.sendall(counter.to_bytes(COUNTER_BYTES, "little") + frame.tobytes())


if __name__ == "__main__":
    main()
