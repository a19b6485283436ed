"""From labelled flights to a run: splits, preprocessing, the loops, distillation."""
