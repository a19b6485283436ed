"""Putting the 16-bit forms of linenet's native kernel through the accuracy gate.

They have no file of their own: the kernel rounds the FP32 weights when a flight starts, since it
first folds that flight's correction into them. A bundle stores only that they passed.
"""

import numpy as np

from edgehsi.calib.gate import AccuracyGate
from edgehsi.errors import InputError
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.manifest import KernelEntry, Precision
from edgehsi.runtime.backends.choice import open_kernel, why_no_16_bit_kernel
from edgehsi.runtime.backends.native import library
from edgehsi.runtime.backends.self_test import stored_lines_error
from edgehsi.runtime.backends.stepper import scene_output

KERNEL_PRECISIONS: tuple[Precision, ...] = ("int16", "fp16")
# Novelty decides what is unknown, which labels do not show. More error would move that boundary.
MOST_NOVELTY_ERROR = 0.05
# Each build rounds the same way but for the order of its floats, so the self-test allows twice
# the error that is measured here, plus this.
_SELF_TEST_MARGIN = 1e-3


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
    build, stored = build_to_judge(precision), bundle.stored_lines()
    probabilities, novelty = _on_held_out_tiles(bundle, gate, precision, build)
    exact = _on_held_out_tiles(bundle, gate, "fp32", None)[1]
    errors = np.nan_to_num(np.abs(novelty - exact) / exact.clip(1e-6), nan=1, posinf=1)
    with open_kernel(bundle, stored.valid.shape[1], build=build, precision=precision) as kernel:
        tolerance = 2 * stored_lines_error(kernel, stored)[0] + _SELF_TEST_MARGIN
    report = gate.judge_probabilities(probabilities)
    return KernelEntry(precision, tolerance, report, float(np.percentile(errors, 99)))


def kernel_passes(gate: AccuracyGate, entry: KernelEntry) -> bool:
    return gate.passes(entry.gate) and entry.novelty_error <= MOST_NOVELTY_ERROR


def _on_held_out_tiles(
    bundle: Bundle, gate: AccuracyGate, precision: Precision, build: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """(good pixels, classes) probabilities and (good pixels,) novelty, in the tiles' order."""
    probabilities, novelty = [], []
    samples, reach = gate.held_out[0].valid.shape[1], bundle.manifest.lookahead_lines
    with open_kernel(bundle, samples, build=build, precision=precision) as kernel:
        for tile in gate.held_out:
            output = scene_output(kernel, tile.values, tile.valid)
            own = slice(reach, reach + len(tile.good))
            probabilities.append(output.probabilities[own].transpose(0, 2, 1)[tile.good])
            novelty.append(output.novelty[own][tile.good])
    return np.concatenate(probabilities), np.concatenate(novelty)
