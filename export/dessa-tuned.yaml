# DESSA-Net with training that its paper does not use, which generalises better from few pixels.
# dessa.yaml explains the other keys.
model: dessa
epochs: 40
batch_size: 64
learning_rate: 3e-3
schedule: one_cycle
augment: true                 # random turns and mirrors
