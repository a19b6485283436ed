# A Specim FX10 class camera, 1024 samples by 224 bands, whose grabber writes lines to a FIFO.
# headwall-nano.yaml explains the other keys.
#   mkfifo lines.fifo
#   edgehsi stream --config specim-fx10.yaml
bundle: bundle
source: lines.fifo            # nothing is dropped: if inference lags, the grabber waits
header: camera.hdr
out: maps/flight.hdr
numbered: true

correction:
  dark: dark.hdr              # a recording that ends in dark lines will do
  white: white.hdr
  saturation: 4095
  bad_bands: [0, 1, 222, 223] # counted from 0
