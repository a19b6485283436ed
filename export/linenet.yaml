# linenet, the default model. Every value here is the default.
#   edgehsi train CUBE LABELS --config export/linenet.yaml --out RUN
model: linenet
# split: blocks
# train_fraction: 0.5         # with split: random, the default is 0.1
validation_fraction: 0.3      # fits the temperature, and is then trained on too
components: 80                # noise-sorted components, from which 15 features are chosen
epochs: 30
batch_size: 256
learning_rate: 3e-2
schedule: one_cycle
weight_decay: 1e-4

network:
  # The look-ahead, in lines, is the sum of the dilations and the vote radius.
  dilations: [1, 2, 4]        # a round of edge-preserving smoothing at each distance
  edge: 3.0                   # lower stops the smoothing at fainter edges
  hidden: [64, 32]
  vote_radius: 3              # lower it, or use 0, to keep objects of a few pixels
