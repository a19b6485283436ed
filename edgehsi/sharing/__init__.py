"""A small compiler: from a patch classifier in ONNX to a step graph that shares its work."""
