"""The fused CPU kernel for linenet: its C, and the Python that loads and drives it."""
