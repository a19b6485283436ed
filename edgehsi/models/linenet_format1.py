"""linenet as runs of format 1 hold it. It is only ever loaded, never trained.

Its projection is affine, and its last feature is 1 at a good pixel and 0 elsewhere.
"""

from torch import Tensor

from edgehsi.models.linenet import VOTE_SCALE, LineNet, LineNetOptions
from edgehsi.models.network import Network, Stage
from edgehsi.models.perceptron import Perceptron
from edgehsi.models.smoothing import Diffusion, Tent


class LineNetFormat1(Network):
    """Diffusion, a per-pixel classifier, and a plain vote."""

    all_trunk = True
    step_pixels = LineNet.step_pixels

    def __init__(self, classes: int, options: LineNetOptions) -> None:
        design = options.design()
        trunk: list[Stage] = [*map(Diffusion, design.dilations), Perceptron(design.hidden, classes)]
        if design.vote_radius:
            trunk.append(Tent(design.vote_radius, classes))
        super().__init__(trunk, window=1)

    def arrange(self, windows: Tensor) -> Tensor:
        return windows[:, 0]

    def head(self, windows: Tensor) -> Tensor:
        return VOTE_SCALE * windows
