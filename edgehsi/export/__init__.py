"""From a run to a bundle: the step graph, its checks, and scoring either."""
