# DESSA-Net as published (doi:10.1109/JSTARS.2024.3439592). Every value here is the default.
#   edgehsi train CUBE LABELS --config export/dessa.yaml --out RUN
model: dessa
components: 30                # at least 21, for the four 3-D convolutions
epochs: 100                   # an epoch shows about all the labelled ground once
batch_size: 256               # only where it trains on patches: see docs/models.md
learning_rate: 1e-3
validation_fraction: 0.1      # for the temperature alone; the paper sets none aside
# The paper's protocol, which overstates any model's accuracy:
# split: random
# train_fraction: 0.05

network:
  patch: 15                   # the side of the pool
  reading: shared             # or cropped, as in runs of format 1
  # Switches for the paper's ablation study:
  entropy: true
  rsa: true
  dsa: true
