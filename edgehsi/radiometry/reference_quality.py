"""What can be wrong with a dark or a white, while there is still time to take it again."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.radiometry.references import panel_edge

Kind = Literal["dark", "white"]

_DIM = 0.25  # of saturation; a dimmer white adds its noise to every pixel
_BRIGHT = 0.15  # of saturation; detectors' dark levels are well below it
_SATURATED_SHARE = 0.001  # a few hot cells are usual
_VIGNETTING = 0.4  # a lens leaves the swath's edges at least this share of its middle
_FLICKER = 0.05  # a white that drifts by more was taken under moving cloud
_LEAK = 0.02  # of saturation; a dark that varies by more has light in it


@dataclass(frozen=True)
class ReferenceQuality:
    """What a reference's brightest cells read, and each of its problems with the remedy."""

    level: float
    problems: dict[str, str]


def judge(
    kind: Kind, mean: np.ndarray, highest: np.ndarray, levels: np.ndarray, top: float | None
) -> ReferenceQuality:
    """From the (bands, samples) mean and highest counts, each line's level, and saturation."""
    mean, problems = np.nan_to_num(mean, posinf=0, neginf=0), {}
    level, across = float(np.percentile(mean, 99)), np.median(mean, axis=0)
    drift = float(np.ptp(np.percentile(np.nan_to_num(levels), [5, 95])))
    dimmest, brightest = np.percentile(across, [5, 95])
    if top and (share := (highest >= top).mean()) > _SATURATED_SHARE:
        remedy = "Shorten the exposure" if kind == "white" else "Cover the lens"
        problems["saturated"] = f"{share:.1%} of its cells are saturated. {remedy}."
    if kind == "dark":
        if top and level > _BRIGHT * top:
            problems["too_bright"] = (
                f"is too bright for a dark, at {level / top:.0%}. Cover the lens."
            )
        if max(drift, brightest - dimmest) > _LEAK * (top or np.inf):
            problems["uneven"] = "is uneven, as if light were getting in. Cover the lens fully."
        return ReferenceQuality(level, problems)
    if top and level < _DIM * top:
        problems["too_dim"] = (
            f"is too dim, at {level / top:.0%} of saturation. Put the panel in the sun, or "
            "lengthen the exposure."
        )
    if (edge := panel_edge(mean)) is not None:
        problems["uneven"] = (
            f"is uneven, with an edge near sample {edge}. Fill the view with the panel."
        )
    elif dimmest < _VIGNETTING * brightest:
        problems["uneven"] = (
            "is uneven across the line. Fill the view with the panel, out of shadow."
        )
    elif drift > _FLICKER * abs(np.mean(levels)):
        problems["uneven"] = "is uneven in time. Wait for steady light, and hold the panel still."
    return ReferenceQuality(level, problems)
