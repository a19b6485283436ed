# Training on several flights of raw counts, with one held out. Paths are relative to this file.
#   edgehsi train --config export/several-flights.yaml --out RUN
class_names:
  1: Maize
  2: Weeds
  3: Bare soil

correction:                   # for every flight that has none of its own
  dark: monday/dark.hdr
  white: monday/white.hdr
  panel_reflectance: 0.5
  saturation: 4095
  bad_bands: [0, 1, 2]        # counted from 0

flights:                      # the first sets the model's bands; the rest are resampled to them
  - cube: monday/north.hdr
    labels: monday/north_labels.png
  - cube: monday/south.hdr
    labels: monday/south_labels.png
  - cube: friday/east.hdr
    labels: friday/east_labels.png
    role: test
    correction:
      dark: friday/dark.hdr
      white: friday/white.hdr
      panel_reflectance: 0.5
      saturation: 4095
