"""Fused CPU kernels: their C, and the Python that loads and drives it."""
