"""Accuracy, confidence and robustness, and the pictures that show them."""
