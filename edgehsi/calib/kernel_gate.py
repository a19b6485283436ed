"""Putting the 16-bit forms of linenet's native kernel through the accuracy gate.

They have no file of their own: the kernel rounds the FP32 weights when a flight starts, since it
first folds that flight's correction into them. A bundle stores only that they passed.
"""

import numpy as np

from edgehsi.calib.gate import AccuracyGate
from edgehsi.calib.tiles import TileOutput
from edgehsi.errors import InputError
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.manifest import KernelEntry, Precision
from edgehsi.runtime.backends.choice import open_kernel, why_no_16_bit_kernel
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.self_test import tolerance_for
from edgehsi.runtime.backends.stepper import scene_output

KERNEL_PRECISIONS: tuple[Precision, ...] = ("int16", "fp16")
_SELF_TEST_MARGIN = 1e-3  # each build rounds the same way, but for the order of its floats


def build_to_judge(precision: Precision) -> str | None:
    """The build that shows here what a precision does, if any. x86 simulates ARM's FP16."""
    builds = library.builds(precision)
    if precision == "fp16":
        builds = builds or library.builds(library.SIMULATED_FP16)
    return builds[-1] if builds else None


def kernel_precisions(bundle: Bundle, asked: Precision | None) -> list[Precision]:
    """The 16-bit kernels to try: the one that is asked for, or all that can be judged here."""
    if asked == "int16" and (cause := why_no_16_bit_kernel(bundle, asked)):
        raise InputError(f"{bundle.path}: {cause}")
    if not bundle.manifest.has_linenet_kernel:
        return []
    return [each for each in KERNEL_PRECISIONS if asked in (None, each) and build_to_judge(each)]


def judge_kernel(bundle: Bundle, gate: AccuracyGate, precision: Precision) -> KernelEntry:
    """Compare a 16-bit kernel with FP32 on the gate's held-out tiles."""
    build = build_to_judge(precision)
    stored = bundle.stored_lines()
    judgement = gate.judge_output(_on_held_out_tiles(bundle, gate, precision, build))
    with open_kernel(bundle, stored.valid.shape[1], build=build, precision=precision) as kernel:
        tolerance = tolerance_for(kernel, stored, _SELF_TEST_MARGIN)
    return KernelEntry(precision, tolerance, *judgement)


def _on_held_out_tiles(
    bundle: Bundle, gate: AccuracyGate, precision: Precision, build: str | None
) -> TileOutput:
    probabilities = []
    novelty = []
    samples = gate.held_out[0].valid.shape[1]
    reach = bundle.manifest.lookahead_lines
    with open_kernel(bundle, samples, build=build, precision=precision) as kernel:
        for tile in gate.held_out:
            output = scene_output(kernel, tile.values, tile.valid)
            own = slice(reach, reach + len(tile.good))
            probabilities.append(output.probabilities[own].transpose(0, 2, 1)[tile.good])
            novelty.append(output.novelty[own][tile.good])
    return TileOutput(np.concatenate(probabilities), np.concatenate(novelty))
