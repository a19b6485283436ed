"""Runs stored cases through builds of the kernel. It needs only the base install.

As a program it takes a folder of builds and a file of cases, so that a sanitiser or an emulator
can run it.
"""

import json
import logging
import sys
from pathlib import Path

import numpy as np

from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.formats.cubes.cube import Layout, Metadata
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.corrector import Corrector
from edgehsi.runtime.backends.choice import open_kernel
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.classifier.core import Core
from edgehsi.runtime.classifier.rows import Gap, Refusal, joined
from tests.support.random_cameras import check_native_correction

_CAMERAS = 30
SIXTEEN_BIT_TOLERANCE = 0.05  # at nearly every pixel; a wrong index or scale gives far more


def rows_of(backend, case):
    """The case's lines, with a break after the first few."""
    raw = np.load(case["raw"]).transpose(0, 2, 1)
    raw = np.ascontiguousarray(raw) if case["bip"] else raw
    layout, correction = Layout(*raw.shape[1:], raw.dtype), Correction(**case["correction"])
    corrector = Corrector("case", layout, Metadata(), correction, backend.manifest.input)
    core, parts = Core(corrector, backend, Refusal(max_novelty=np.inf)), []
    most = min(case["block"], backend.batch)
    for scene in np.split(raw, [3]):
        for start in range(0, len(scene), most):
            lines = scene[start : start + most]
            parts += [make() for make in core.step(core.prepare(lines, np.zeros(len(lines)), None))]
        parts += [make() for make in core.step(Gap(0, 2, 0))]
    return joined(parts)


def sixteen_bit_builds():
    """Each that runs here, and its precision."""
    kinds = {"int16": "int16", "fp16": "fp16", library.SIMULATED_FP16: "fp16"}
    return [(build, kinds[kind]) for kind in kinds for build in library.builds(kind)]


def every_build():
    return [(build, "fp32") for build in library.builds()] + sixteen_bit_builds()


def check(case, build, precision):
    bundle = open_bundle(case["bundle"])
    if precision != "fp32" and not bundle.manifest.has_linenet_kernel:
        return
    with open_kernel(
        bundle, case["samples"], case["block"], True, case["threads"], build, precision
    ) as backend:
        found = rows_of(backend, case)
    tolerance = 1e-3 if precision == "fp32" else SIXTEEN_BIT_TOLERANCE
    with np.load(case["expected"]) as expected:
        np.testing.assert_array_equal(found.bad_pixels, expected["bad_pixels"], str(case))
        for name in ("probabilities", "confidence", "novelty"):
            pair = getattr(found, name), expected[name]
            # Where a class is just ruled out, its logit magnifies a rounding forty times.
            rarely = tolerance if precision == "fp32" else 2 * tolerance
            np.testing.assert_allclose(*pair, rarely, rarely, err_msg=str(case))
            assert np.isclose(*pair, tolerance, tolerance).mean() > 0.999, case
        top = np.sort(expected["probabilities"], axis=1)
        clear = top[:, -1] - top[:, -2] > tolerance
        np.testing.assert_array_equal(found.labels[clear], expected["labels"][clear], str(case))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    library.FOLDER = Path(sys.argv[1])
    for build, precision in every_build():
        for case in json.loads(Path(sys.argv[2]).read_text()):
            check(case, build, precision)
        if precision == "fp32":
            for seed in range(_CAMERAS):
                check_native_correction(build, seed, library.FOLDER)
        print(build)
