"""Optional dependencies: a missing one gives a line that says what to install."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from edgehsi.errors import EdgeHSIError

_WORKSTATION = ("torch", "onnx", "scipy", "h5py", "matplotlib", "PIL", "tensorly")
_EXTRA_OF = {
    **dict.fromkeys(_WORKSTATION, "train"),
    **dict.fromkeys(("skl2onnx", "sklearn"), "train"),
    **dict.fromkeys(("rasterio", "pyogrio", "pyproj", "shapely"), "geo"),
    "pycuda": "jetson",
    "tensorrt": "tensorrt",
    "tensorrt_rtx_libs": "rtx",
    "tensorrt_rtx_bindings": "rtx",
    "pymavlink": "mavlink",
    "serial": "mavlink",
    "pyulog": "mavlink",
}


@contextmanager
def explaining_missing_extras() -> Iterator[None]:
    """Turn the failed import of an optional dependency into an instruction."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package not in _EXTRA_OF:
            raise
        remedy = f"run pip install '.[{_EXTRA_OF[package]}]' in the edgehsi checkout"
        if package == "tensorrt":
            remedy = f"on a Jetson, install with runtime/setup-jetson.sh; elsewhere, {remedy}"
        raise EdgeHSIError(f"{package} is not installed: {remedy}.") from None


def require(module: str) -> Any:
    """Import an optional module at the moment it is needed."""
    with explaining_missing_extras():
        return importlib.import_module(module)
