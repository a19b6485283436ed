# ACAS2F2N as published (Cheng, Wang and Du, Scientific Reports, 2021). Every value is the default.
#   edgehsi train CUBE LABELS --config export/acas2f2n.yaml --out RUN
model: acas2f2n
components: 0                 # no PCA: every band
decorrelate: true             # the paper only standardises them
epochs: 200
batch_size: 32
learning_rate: 3e-3
weight_decay: 1e-3
augment: true                 # turns and mirrors, which the paper does not have
schedule: one_cycle           # the paper names no optimiser, rate or batch size
keep: best                    # the epoch with the best validation accuracy
loss: smoothed_cross_entropy  # the paper does not smooth its labels
validation_fraction: 0.5
fewest_of_a_class: 6          # in a random split: three to train on, and three to validate
# The paper's protocol, 3% for training and 3% for validation, which overstates any model's accuracy:
# split: random
# train_fraction: 0.06

network:
  patch: 9
  pooled_norm: true           # batch norm before the classifier, which the paper does not have
  # Switches for the paper's ablation study:
  coordinate_attention: true
  strip_pooling: true
  fusion: true
  merge: concat               # or add
