# A Headwall Nano class camera, 640 samples by 270 bands, whose lines your own TCP server sends.
# specim-fx10.yaml explains the other keys.
#   edgehsi stream --config headwall-nano.yaml
bundle: bundle
source: tcp://127.0.0.1:5600
header: camera.hdr            # from any recording made with the flight's settings
counter_bytes: 4              # each line follows its counter; 0 if the server sends bare lines
give_up_seconds: null

correction:
  dark: dark.hdr
  white: white.hdr
  saturation: 4095            # 12 bits

out: maps/flight.hdr
numbered: true

# mavlink: /dev/ttyUSB0,921600
mavlink_pose_rate: 50
