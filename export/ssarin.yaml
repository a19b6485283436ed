# SSARIN as published (doi:10.3390/drones7040240). Every value here is the default.
# At this width it needs a GPU; on a CPU, start from ssarin-compact.yaml.
#   edgehsi train CUBE LABELS --config export/ssarin.yaml --out RUN
model: ssarin
components: 50
epochs: 200
batch_size: 64
learning_rate: 1e-3
schedule: step                # times 0.6 every ten epochs
weight_decay: 5e-5
loss: dynamic_cross_entropy   # classes weighted by rarity and validation accuracy
validation_fraction: 0.1
# The paper's protocol, which overstates any model's accuracy:
# split: random
# train_fraction: 0.1

network:
  patch: 13
  width: 1.0                  # scales the encoder's inner layers
  # Switches for the paper's ablation study:
  band_selection: true
  spatial_attention: true
  rotation: true              # false is eight times faster, and no longer rotation-invariant
  lwfe: true
