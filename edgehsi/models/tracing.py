"""Tracing a torch module into ONNX."""

import io
import re
import warnings
from typing import Any
from unittest import mock

import torch

from edgehsi.errors import EdgeHSIError

OPSET = 17  # the newest that TensorRT 8.6 reads


def onnx_bytes(module: torch.nn.Module, example: tuple[Any, ...], **options: Any) -> bytes:
    """The module as a serialised graph, by the TorchScript exporter, which can write `OPSET`."""
    buffer = io.BytesIO()
    # At a failure it prints the whole graph on standard output, whether or not its log is on.
    silenced = mock.patch.object(torch._C, "_jit_onnx_log", create=True)
    with warnings.catch_warnings(), torch.no_grad(), silenced:
        warnings.simplefilter("ignore")
        try:
            torch.onnx.export(module, example, buffer, opset_version=OPSET, dynamo=False, **options)  # type: ignore[arg-type]
        except RuntimeError as error:
            cause = re.split(r"\n|\. Please| \[Caused", str(error))[0].rstrip(". ")
            raise EdgeHSIError(
                f"the model cannot be written as ONNX: {cause}. Replace that operation."
            ) from None
    return buffer.getvalue()
