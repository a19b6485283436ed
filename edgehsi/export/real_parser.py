"""Checking a graph with NVIDIA's own parser, if the `rtx` extra is installed. It needs no GPU."""

import importlib.util
import json
import logging
import subprocess
import sys

import onnx

from edgehsi.export.rules import check_rules

log = logging.getLogger(__name__)

# In a process of its own: it may crash on a strange graph, or clash with a real TensorRT.
_PROGRAM = """
import json, sys
from edgehsi.runtime.backends.nvidia import load_rtx
print("\\n" + json.dumps(load_rtx().parse(sys.stdin.buffer.read()).errors))
"""


def tensorrt_problems(model: onnx.ModelProto) -> tuple[str, ...]:
    """What the documented rules find wrong with a graph, and then what the real parser does."""
    return tuple(dict.fromkeys([*map(str, check_rules(model)), *(parser_errors(model) or ())]))


def parser_errors(model: onnx.ModelProto) -> list[str] | None:
    """The parser's errors, or None if it is not installed or could not be run."""
    if not importlib.util.find_spec("tensorrt_rtx_bindings"):
        return None
    command = [sys.executable, "-c", _PROGRAM]
    done = subprocess.run(command, input=model.SerializeToString(), capture_output=True)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        log.warning("TensorRT-RTX's parser did not run (%s).", cause or f"status {done.returncode}")
        return None
    if not (errors := json.loads(done.stdout.splitlines()[-1])):
        log.info("TensorRT-RTX's parser takes the graph.")
    return [f"{' '.join(error.split())} (TensorRT-RTX's parser)" for error in errors]
