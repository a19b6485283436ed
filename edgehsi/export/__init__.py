"""From a run to a bundle: the step graph, its parity check and the TensorRT rule check."""
