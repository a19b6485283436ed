"""Reduced precision: INT8 and FP16 graphs, the accuracy gate and the engine builder."""
