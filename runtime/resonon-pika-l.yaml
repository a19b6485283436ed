# A Resonon Pika L on USB3: 900 samples by 300 bands. Only a simulated camera has been tried.
# specim-fx10.yaml explains the other keys.
#   edgehsi stream --config resonon-pika-l.yaml
bundle: bundle
source: genicam://Basler-SERIAL  # your camera's id; on GigE, its address
header: camera.hdr
rate: 100
give_up_seconds: null

camera:
  binning: [1, 2]
  region: [0, 0, 900, 300]    # left and top are each unit's own, from its calibration
  pixel_format: Mono12
  exposure_ms: 8
  reverse_bands: false        # true if the page's spectrum is back to front

correction:
  dark: dark.hdr
  white: white.hdr

out: maps/flight.hdr
record: raw/flight.hdr        # 54 MB a second
numbered: true
view: 8000

# mavlink: /dev/ttyUSB0,921600
mavlink_pose_rate: 50
