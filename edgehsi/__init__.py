"""Train or import a hyperspectral classifier, and run it on pushbroom scan lines, on a drone.

The names in ``__all__`` are the public API, and the only names that later releases promise to
keep. Each is imported on first use, so ``import edgehsi`` needs neither torch nor ONNX Runtime.
"""

import importlib
from typing import TYPE_CHECKING, Any

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.extras import explaining_missing_extras

__version__ = "0.5.0"
__all__ = [
    "Alarm",
    "Classified",
    "Correction",
    "EdgeHSIError",
    "Flight",
    "InputError",
    "Severity",
    "StreamClassifier",
    "calibrate",
    "distill",
    "evaluate",
    "export",
    "georef",
    "import_model",
    "open_cube",
    "train",
]

_HOMES = {
    "Alarm": "edgehsi.alarms.board",
    "Classified": "edgehsi.runtime.classifier.rows",
    "Correction": "edgehsi.radiometry.correction",
    "Flight": "edgehsi.runtime.flight.flight",
    "Severity": "edgehsi.alarms.board",
    "StreamClassifier": "edgehsi.runtime.classifier.stream_classifier",
    "calibrate": "edgehsi.calib.calibration",
    "distill": "edgehsi.training.distillation",
    "evaluate": "edgehsi.export.evaluating",
    "export": "edgehsi.export.bundling",
    "georef": "edgehsi.georeferencing",
    "import_model": "edgehsi.importing.importer",
    "open_cube": "edgehsi.formats.cubes.opening",
    "train": "edgehsi.training.trainer",
}

if TYPE_CHECKING:
    from edgehsi.alarms.board import Alarm, Severity
    from edgehsi.calib.calibration import calibrate
    from edgehsi.export.bundling import export
    from edgehsi.export.evaluating import evaluate
    from edgehsi.formats.cubes.opening import open_cube
    from edgehsi.georeferencing import georef
    from edgehsi.importing.importer import import_model
    from edgehsi.radiometry.correction import Correction
    from edgehsi.runtime.classifier.rows import Classified
    from edgehsi.runtime.classifier.stream_classifier import StreamClassifier
    from edgehsi.runtime.flight.flight import Flight
    from edgehsi.training.distillation import distill
    from edgehsi.training.trainer import train
else:
    # The first import of the `export` subpackage binds it here, over the function of that name.
    # Getting that import over with keeps `edgehsi.export` the function, whatever is loaded later.
    importlib.import_module("edgehsi.export")
    del globals()["export"]

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'edgehsi' has no attribute {name!r}")
        with explaining_missing_extras():
            return getattr(importlib.import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
