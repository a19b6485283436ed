"""What can be wrong with a dark or a white, while there is still time to take it again."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

Kind = Literal["dark", "white"]

_DIM = 0.25  # of saturation; a dimmer white adds its noise to every pixel
_BRIGHT = 0.15  # of saturation; detectors' dark levels are well below it
_SATURATED_SHARE = 0.001  # a few hot cells are usual
_FAR_OVER = 2  # times saturation; no margin is so wide, so that was given in bits or another format
_VIGNETTING = 0.4  # a lens leaves the swath's edges at least this share of its middle
_FLICKER = 0.05  # a white that drifts by more was taken under moving cloud
_LEAK = 0.02  # of saturation; a dark that varies by more has light in it
_LIT_SPREAD = 0.2  # of a reference's level; five real darks' bands differed by 8% at most
_LIT_COUNTS = 50  # and by few counts, however near 0 its level is
_LIT_SMOOTHNESS = 0.25  # light changes from band to band by less than this share of its range
_PANEL_EDGE_STEP = 0.3  # a step across the swath, as a logarithm, that vignetting cannot make
_STEP_OVER_USUAL = 3  # and it must stand out so far from the other steps, which noise makes


@dataclass(frozen=True)
class ReferenceQuality:
    """What a reference's brightest cells read, and each of its problems with the remedy."""

    level: float
    problems: dict[str, str]


def judge(
    kind: Kind,
    mean: np.ndarray,
    highest: np.ndarray,
    levels: np.ndarray,
    top: float | None,
    guessed: bool,
) -> ReferenceQuality:
    """From the (bands, samples) mean and highest counts, each line's level, and saturation."""
    mean = np.nan_to_num(mean, posinf=0, neginf=0)
    problems = {}
    level = float(np.percentile(mean, 99))
    hint = f" If the camera is not full at {top:,.0f}, set 'saturation'." if top and guessed else ""
    if top and (share := (highest >= top).mean()) > _SATURATED_SHARE:
        remedy = "Shorten the exposure" if kind == "white" else "Cover the lens"
        if level > _FAR_OVER * top:
            remedy = f"They read far over {top:,g}: set 'saturation' to the camera's highest count"
        problems["saturated"] = f"{share:.1%} of its cells are saturated. {remedy}."
    if kind == "dark":
        if has_a_spectrum(mean):
            problems["too_bright"] = "has a spectrum, so light is getting in. Cover the lens."
        elif top and level > _BRIGHT * top:
            problems["too_bright"] = (
                f"is too bright for a dark, at {level / top:.0%}. Cover the lens.{hint}"
            )
    elif top and level < _DIM * top and not problems:
        problems["too_dim"] = (
            f"is too dim, at {level / top:.0%} of saturation. Put the panel in the sun, or "
            f"lengthen the exposure.{hint}"
        )
    if uneven := _unevenness(kind, mean, levels, top):
        problems["uneven"] = uneven
    return ReferenceQuality(level, problems)


def _unevenness(kind: Kind, mean: np.ndarray, levels: np.ndarray, top: float | None) -> str | None:
    """How a reference differs across the line or in time, if it does, with the remedy."""
    dimmest, brightest = np.percentile(np.median(mean, axis=0), [5, 95])
    drift = float(np.ptp(np.percentile(np.nan_to_num(levels), [5, 95])))
    if kind == "dark":
        if top and max(drift, brightest - dimmest) > _LEAK * top:
            return "is uneven, as if light were getting in. Cover the lens fully."
        return None
    edge = panel_edge(mean)
    if edge is not None:
        return f"is uneven, with an edge near sample {edge}. Fill the view with the panel."
    if dimmest < _VIGNETTING * brightest:
        return "is uneven across the line. Fill the view with the panel, out of shadow."
    if drift > _FLICKER * abs(np.mean(levels)):
        return "is uneven in time. Wait for steady light, and hold the panel still."
    return None


def has_a_spectrum(mean: np.ndarray) -> bool:
    """Whether a (bands, samples) reference rises and falls smoothly with the band, as light does.

    A camera with two detectors has two dark levels, but that is one step and not a spectrum.
    """
    spectrum = np.median(np.nan_to_num(mean, posinf=0, neginf=0), axis=1)
    low, high = np.percentile(spectrum, [5, 95])
    if len(spectrum) < 8 or high - low < max(_LIT_SPREAD * high, _LIT_COUNTS):
        return False
    between = np.mean(np.abs(spectrum - (low + high) / 2) < 0.4 * (high - low))
    return bool(
        between > 0.1 and np.median(np.abs(np.diff(spectrum))) < _LIT_SMOOTHNESS * (high - low)
    )


def panel_edge(span: np.ndarray) -> int | None:
    """Where a (bands, samples) white steps in level or colour. Vignetting is smooth."""
    side = max(3, span.shape[1] // 128)
    if span.shape[1] < 4 * side or not (span > 0).any():
        return None
    groups = np.array_split(np.nan_to_num(span, posinf=0, neginf=0), min(4, len(span)))
    levels = np.array([group.mean(axis=0) for group in groups])
    levels = np.log(np.maximum(levels, max(levels.max(), 1e-30) / 100))
    local = np.median(np.lib.stride_tricks.sliding_window_view(levels, side, axis=1), axis=2)
    steps = np.abs(local[:, side:] - local[:, :-side]).max(axis=0)
    if steps.max() < max(_PANEL_EDGE_STEP, _STEP_OVER_USUAL * np.median(steps)):
        return None
    steepest = np.flatnonzero(steps > 0.9 * steps.max())
    return int(steepest[steepest < steepest[0] + side].mean().round()) + side
