# SSFAN as published (doi:10.3390/rs16224202). Every value here is the default.
#   edgehsi train CUBE LABELS --config export/ssfan.yaml --out RUN
model: ssfan
components: 30
epochs: 100
batch_size: 100
learning_rate: 1e-3
loss: ngce_nce
validation_fraction: 0.1      # for the temperature alone; the paper sets none aside
# The paper's protocol, which overstates any model's accuracy:
# split: random
# train_fraction: 0.1

network:
  patch: 15
  width: null                 # the number of classes; any other width adds a linear classifier
  gate: class_token           # or every_token, as in runs of format 1
  # Switches for the paper's ablation study:
  pssb: true
  scan: true
  semb: true
