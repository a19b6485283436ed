"""The self-test: does a back end reproduce the lines that export stored?"""

from collections.abc import Iterator

import numpy as np

from edgehsi.formats.artefacts.bundle import SelfTestLines
from edgehsi.runtime.backends.base import Backend, StepOutput
from edgehsi.runtime.backends.stepper import scene_output

_ROUNDING = 1e-3  # how far a confidence may be from the highest probability


def stored_lines_error(backend: Backend, stored: SelfTestLines) -> tuple[float, str]:
    """The worst error of any output, anywhere across the line, and the name of that output.

    The back end gives probabilities, and is at least as wide as the stored lines. Copies of them
    are laid side by side, too far apart to see each other, until every sample has been under one.
    """
    width, errors = stored.valid.shape[1], list[tuple[float, str]]()
    for starts in _layouts(backend.samples, width, backend.manifest.lookahead_lines):
        values, valid = backend.input_buffers(len(stored.valid))
        for start in starts:
            values[..., start : start + width] = stored.values
            valid[:, start : start + width] = stored.valid
        output = scene_output(backend, values, valid)
        for start in starts:
            copy = StepOutput(*(array[..., start : start + width] for array in output))
            errors += [(float(np.nan_to_num(e, nan=1)), name) for name, e in _errors(copy, stored)]
    return max(errors)


def _layouts(samples: int, width: int, gap: int) -> list[list[int]]:
    """For each pass, the samples at which a copy starts."""
    starts = sorted({*range(0, samples - width, width), samples - width})
    passes: list[list[int]] = []
    for start in starts:
        if with_space := [each for each in passes if each[-1] + width + gap <= start]:
            with_space[0].append(start)
        else:
            passes.append([start])
    return passes


def _errors(found: StepOutput, stored: SelfTestLines) -> Iterator[tuple[str, float]]:
    """Means over pixels, as reduced precision moves a few of them far.

    Labels and confidence are held to the back end's own probabilities instead, at every pixel.
    """
    yield "probabilities", np.abs(found.probabilities - stored.probabilities).max(axis=1).mean()
    if stored.novelty is not None:
        yield "novelty", (np.abs(found.novelty - stored.novelty) / (1 + stored.novelty)).mean()
    best = found.probabilities.max(axis=1)
    is_label = np.arange(found.probabilities.shape[1])[:, None] == found.labels[:, None]
    claimed = {
        "labels": (found.probabilities * is_label).sum(axis=1),
        "confidence": found.confidence,
    }
    for name, claim in claimed.items():
        if not (np.abs(claim - best) <= _ROUNDING).all():
            yield name, 1.0
