# SSARIN at an eighth of its width and on a short schedule, so that it trains on a CPU in minutes.
# ssarin.yaml explains the other keys.
model: ssarin
epochs: 30
batch_size: 32
learning_rate: 3e-3
schedule: one_cycle

network:
  width: 0.125
