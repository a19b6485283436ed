"""Prints, as JSON, the API of the real TensorRT bindings in a folder. It needs no GPU.

The bindings load once stand-ins for NVIDIA's libraries exist, which this compiles first.
"""

import ctypes
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def load_stand_ins(extension, scratch):
    undefined = re.findall(r" U (\w+)$", output("nm", "-D", "-u", extension), re.MULTILINE)
    theirs = [name for name in undefined if re.match("create|get|initLib|_ZN\\d+nv", name)]
    source = scratch / "stand_in.c"
    source.write_text("".join(f"void *{name}(void) {{ return 0; }}\n" for name in theirs))
    for library in re.findall(r"\[(libnv\S+)\]", output("readelf", "-d", extension)):
        output("cc", "-shared", "-fPIC", f"-Wl,-soname,{library}", "-o", scratch / library, source)
        ctypes.CDLL(str(scratch / library), ctypes.RTLD_GLOBAL)


def describe(thing):
    if hasattr(thing, "__members__"):
        return {"enum": {name: int(value) for name, value in thing.__members__.items()}}
    if isinstance(thing, type):
        names = [name for name in dir(thing) if name == "__init__" or not name.startswith("_")]
        return {"members": {name: describe(getattr(thing, name)) for name in names}}
    if isinstance(thing, property):
        return {"property": thing.fset is not None}
    return {"signatures": re.findall(r"^(?:\d+\. )?\w+\((.*)\) -> ", thing.__doc__ or "", re.M)}


def main(folder):
    with tempfile.TemporaryDirectory() as scratch:
        load_stand_ins(folder / "tensorrt_bindings" / "tensorrt.so", Path(scratch))
    sys.path.insert(0, str(folder))
    import tensorrt_bindings as trt

    from edgehsi.runtime.backends.nvidia import make_logger

    make_logger(trt).log(trt.ILogger.Severity.WARNING, "a message through the real ILogger")
    classes = {name: describe(item) for name, item in vars(trt).items() if isinstance(item, type)}
    print(json.dumps({"version": trt.__version__, "classes": classes}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
