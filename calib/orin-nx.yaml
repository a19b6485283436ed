# Jetson Orin NX: 8 or 16 GB.
# A starting point, not a measured optimum: build --precision all --report measures the board.
#   edgehsi calibrate BUNDLE CUBE --config calib/orin-nx.yaml     (on the workstation)
#   edgehsi build BUNDLE --config calib/orin-nx.yaml              (on the board)
precision: fp16
method: percentile            # for INT8: minmax, percentile or entropy
max_oa_loss: 0.5              # with labels: points of overall accuracy that may be lost
min_agreement: 0.99           # without labels: the fraction of pixels that must match FP32
exclude: []                   # layers to leave in FP32, as in ["trunk.0/*"]

samples: 640                  # your camera's line width, unless build is given --flight
block: 16
workspace_mib: 1024
