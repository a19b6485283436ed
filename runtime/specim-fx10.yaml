# A Specim FX10e on GigE: 1024 samples by 224 bands. Only a simulated camera has been tried.
# Paths are relative to this file.
#   edgehsi reference --config specim-fx10.yaml --out dark.hdr    (it closes the shutter)
#   edgehsi reference --config specim-fx10.yaml --out white.hdr
#   edgehsi doctor --config specim-fx10.yaml
#   edgehsi stream --config specim-fx10.yaml
bundle: bundle
source: genicam://192.0.2.10  # your camera's address. docs/cameras.md gives the port one
header: camera.hdr            # the frame's size, and the wavelengths from the camera's calibration
rate: 150                     # lines a second
give_up_seconds: null         # wait for the camera for ever

camera:
  pixel_format: Mono12
  exposure_ms: 5
  packet_size: 1500           # more only if the link's MTU allows it
  open_shutter:               # before every capture but a dark's, and after that
    - MotorShutter_PulseRev: 190  # a pulse's length. Twice, so that the value changes
    - MotorShutter_PulseRev: 200
    - wait_ms: 500
  close_shutter:              # before a dark
    - MotorShutter_PulseFwd: 190
    - MotorShutter_PulseFwd: 200
    - wait_ms: 500

correction:
  dark: dark.hdr
  white: white.hdr
  panel_reflectance: 1.0      # your panel's, if training was given its own panel's too
  # exposure_ratio: 2.0       # the flight's exposure over the panel's, if the white does not record its own
  bad_bands: [0, 1, 222, 223] # counted from 0

out: maps/flight.hdr
record: raw/flight.hdr        # 69 MB a second
numbered: true                # flight_001, flight_002, ...
view: 8000                    # for a phone, ADDRESS:8000 with this machine's own address

backend: auto                 # tensorrt refuses to start without an engine
max_novelty: 1.0              # ground that is stranger comes out unclassified; inf keeps it all
min_confidence: 0.0           # choose it from edgehsi eval's coverage table

# mavlink: /dev/ttyUSB0,921600
mavlink_pose_rate: 50         # with mavlink, ask the autopilot for its position and attitude
# mount: fixed                # or nadir, or gimbal: see docs/autopilot.md
# capture: command            # or armed: a map for each leg, and none on the ground

# Tell the pilot where objects of some classes are: see docs/finds.md.
# watch: [weed, unknown]      # with a detector, anomaly and its targets
# find_pixels: 4              # the smallest find; with a detector, 1
# find_confidence: 0.5        # its least mean confidence
# find_radius: 2              # metres; this near an earlier pass's find, it is the same one

# The camera's geometry. Each map records it for georef, and with mavlink it places each find.
# fov: 38                     # degrees: your lens's
# flip: false                 # true if sample 0 is to starboard
# boresight: [0, 0, 0]        # degrees of roll, pitch and yaw on the mount
# lever_arm: [0, 0, 0]        # metres forward, right and down, to the lens
# time_offset: 0              # seconds to add to a line's time, to find its pose
# ground: 120                 # metres above sea level; without it, take-off's
