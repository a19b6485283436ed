# ssarin-line: our variant of SSARIN, light enough for a camera. Every value is the default.
#   edgehsi train CUBE LABELS --config export/ssarin-line.yaml --out RUN
# It takes the novelty model's 16 features, so 'components' and 'decorrelate' do not apply.
model: ssarin-line
epochs: 60
batch_size: 64
learning_rate: 0.02
schedule: one_cycle
weight_decay: 1e-4
loss: smoothed_cross_entropy
augment: true                 # mirrors; the network is already invariant to turns
relight: true                 # without it, a shift of 1 nm in wavelength gives a wrong map

network:
  rings: [1, 2, 4, 6]         # their radii; the largest is the look-ahead
  width: 32
  attention: true             # weigh each run by its likeness to the centre
