# A Resonon Pika L class camera, 900 samples by 300 bands, whose recorder writes a BIL file.
# headwall-nano.yaml explains the other keys.
#   edgehsi stream --config resonon-pika-l.yaml
bundle: bundle
source: recording/flight.bil
follow: true                  # nothing is dropped: if inference lags, the lines wait on disk
header: camera.hdr            # so that it can start before the recorder does
give_up_seconds: null         # follow it until the service is stopped
out: maps/flight.hdr
numbered: true

correction:
  dark: dark.hdr
  white: white.hdr
  saturation: 4095
