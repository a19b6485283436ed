"""What a user's own code does: pad a scene, cut a patch around every pixel, and run the model."""

import io
import warnings

import numpy as np
import onnxruntime
import torch


def patches_of(features, patch, pad="constant"):
    """(lines, samples, features) to (pixels, features, patch, patch)."""
    ends = (patch // 2, (patch - 1) // 2)
    padded = np.pad(features, (ends, ends, (0, 0)), pad)
    windows = np.lib.stride_tricks.sliding_window_view(padded, (patch, patch), (0, 1))
    return windows.reshape(-1, *windows.shape[2:]).astype(np.float32)


def to_onnx(module, example, opset=17, free_batch=True, names=("x", "y")):
    """The module as torch's exporter writes it, in bytes."""
    buffer = io.BytesIO()
    free = {name: {0: "n"} for name in names} if free_batch else None
    options = {"input_names": names[:1], "output_names": names[1:], "dynamic_axes": free}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        example = torch.as_tensor(example)
        torch.onnx.export(
            module.eval(), example, buffer, opset_version=opset, dynamo=False, **options
        )
    return buffer.getvalue()


def run_onnx(model, inputs, batch=None):
    """The first output of a serialised model, for all the inputs."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options)
    size = batch or max(2, len(inputs))
    filled = np.resize(inputs, (-(-len(inputs) // size) * size, *inputs.shape[1:]))
    name = session.get_inputs()[0].name
    parts = [session.run(None, {name: each})[0] for each in np.split(filled, len(filled) // size)]
    return np.concatenate(parts)[: len(inputs)]
