"""From a camera's stored values to a model's units, for training and flight alike."""
