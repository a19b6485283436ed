"""Push a camera SDK's frames into a flight, whose map survives a power cut.

python examples/camera_flight.py demo/bundle demo/survey.hdr map.hdr
"""

import sys

from camera_callback import ReplayCamera  # stands in for your SDK

import edgehsi

bundle, header, out = sys.argv[1:]
camera = ReplayCamera(header)

# The header gives the frame's size, wavelengths and gains. Any key of a flight profile can follow,
# such as record="raw.hdr", watch="weed", view=8000 or mavlink="/dev/ttyUSB0,921600".
with edgehsi.Flight(bundle, header=header, out=out) as flight:
    # A replay is faster than a camera, so it waits. Leave `wait` out, and no camera is held up.
    camera.acquire(lambda frame, counter, seconds: flight.push(frame.T, counter=counter, wait=True))

print(f"Wrote {flight.summary.totals.lines_in} rows to {flight.summary.map}")
for alarm in flight.alarms:
    print(f"{alarm.severity.name}: {alarm.long}")
