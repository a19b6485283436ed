# A Headwall Nano class camera, 640 samples by 270 bands, whose lines a TCP server sends.
# Paths are relative to this file.
#   edgehsi doctor --config headwall-nano.yaml
#   edgehsi stream --config headwall-nano.yaml
bundle: bundle
source: tcp://127.0.0.1:5600
header: camera.hdr            # from any recording made with the flight's settings
counter_bytes: 4              # each line follows its counter; 0 if the server sends bare lines
give_up_seconds: null         # wait for the server for ever
out: maps/flight.hdr
numbered: true                # flight_001, flight_002, ...

correction:
  dark: dark.hdr
  white: white.hdr
  panel_reflectance: 1.0      # your panel's, if training was given its own panel's too
  exposure_ratio: 1.0         # the flight's exposure over the panel's
  saturation: 4095            # 12 bits

backend: auto                 # tensorrt refuses to start without an engine
max_novelty: 1.0              # ground that is stranger comes out unclassified; inf keeps it all
min_confidence: 0.0           # choose it from edgehsi eval's coverage table
# mavlink: /dev/ttyTHS1,921600
