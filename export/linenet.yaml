# linenet, the default model. Every value here is the default.
#   edgehsi train CUBE LABELS --config export/linenet.yaml --out RUN
model: linenet
# split: blocks
# train_fraction: 0.5         # with split: random, the default is 0.1
relight: true                 # train with simulated changes of light
components: 0                 # 0 uses every band; N uses only the first N principal components
epochs: 30
batch_size: 256
learning_rate: 3e-2
schedule: one_cycle
weight_decay: 1e-4

network:                      # for each null, cross-validation chooses among the values beside it
  # The look-ahead, in lines, is the sum of the dilations and the vote radius.
  dilations: null             # [1, 2, 4], [1] or []: edge-preserving smoothing at each distance
  vote_radius: null           # 3, 2 or 0, in step with the dilations
  edge: 5.0                   # lower stops the smoothing at fainter edges, and keeps more objects
  hidden: null                # [64, 32], or [] for a linear classifier
  shrinkage: null             # multiplies weight_decay: 1, and for a linear one 20 or 200
  averaged: null              # true averages the perceptron with a linear model
  noise_weight: null          # 3, or 0.3 where differences between neighbours are texture
  brightness: null            # true only if some classes differ in nothing else
