"""ssarin-line: our variant of SSARIN, which shares its work between pixels.

A ring of radius r is eight straight runs of r cells, one in each sector. SSARIN's rotations only
renumber those runs. So a network that sees just their means, and treats every sector alike, is
exactly invariant to all eight. Each mean is taken once, for all the patches that hold its run.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.errors import require_that
from edgehsi.models.network import Defaults, Network, Stage
from edgehsi.models.patch_layers import SECTORS, ring
from edgehsi.models.pixel_layers import FEATURES, channel_sum

_LARGEST_RING = 31  # that of the largest patch that the other networks take
_FIRST_CONTRAST = 0.3  # at first, a run counts little once it differs by as much as a class varies
_SEEN_SECTORS = (-1, 0, 1)  # by the encoder, in each rotation
_CENTRE_WEIGHT = 0.5  # in each sector's mean, where a run weighs up to 1


@dataclass(frozen=True)
class SsarinLineOptions:
    """ssarin-line's settings in a recipe.

    Attributes:
        rings: The radii of the rings that it sees. The largest is the look-ahead.
        width: The encoder's outputs. The LWFE has twice as many.
        attention: Weigh each run by its likeness to the centre, and not by its ring alone.
    """

    rings: tuple[int, ...] = (1, 2, 4, 6)
    width: int = 32
    attention: bool = True

    def __post_init__(self) -> None:
        require_that(
            bool(self.rings) and all(1 <= radius <= _LARGEST_RING for radius in self.rings),
            f"'rings' must list one or more radii, each from 1 to {_LARGEST_RING}.",
        )
        require_that(2 <= self.width <= 1024, "'width' must be 2 to 1024.")


def _crop(x: Tensor, top: int, bottom: int, left: int, right: int) -> Tensor:
    """(batch, channels, lines, samples), less so many cells at each edge."""
    return x[:, :, top : -bottom or None, left : -right or None]


def run_means(x: Tensor, radius: int) -> Tensor:
    """The mean of each run of one ring, clockwise, around every pixel that has a whole ring.

    It maps (batch, channels, lines, samples) to (batch, SECTORS, channels, pixels).
    """
    side = 2 * radius + 1
    runs = torch.tensor(ring(side, radius)).view(SECTORS, radius)
    if x.shape[2:] == (side, side):  # patches, as in training, which share nothing
        return x.flatten(2).transpose(1, 2)[:, runs].mean(2).unsqueeze(3)
    across = functional.avg_pool2d(x, (1, radius), 1) if radius > 1 else x
    along = functional.avg_pool2d(x, (radius, 1), 1) if radius > 1 else x
    means = []
    for run in runs.tolist():
        top, left = divmod(min(run), side)
        bottom, right = divmod(max(run), side)
        shared = across if top == bottom else along
        means.append(_crop(shared, top, side - 1 - bottom, left, side - 1 - right))
    return torch.cat(means, 1).reshape(int(x.shape[0]), SECTORS, int(x.shape[1]), -1)


def _centres(x: Tensor) -> Tensor:
    """Each pixel, averaged with the mean of its first ring: alone, it is too noisy to judge by."""
    taps = [[1, 1, 1], [1, 8, 1], [1, 1, 1]]
    kernel = torch.tensor([[taps]] * FEATURES, dtype=x.dtype, device=x.device) / 16
    return functional.conv2d(x, kernel, groups=FEATURES)


class SectorMeans(nn.Module):
    """Averages each sector's runs with the centre, under the spatial attention.

    SSARIN weighs a cell by its largest and mean channel (equations 3 to 6). Here a run weighs less
    the more it differs from the centre, so that the next field is left out.
    """

    def __init__(self, rings: tuple[int, ...], attention: bool) -> None:
        super().__init__()
        self.rings = rings
        self.ring_bias = nn.Parameter(torch.ones(len(rings)))
        first = torch.full((1, FEATURES), math.log(_FIRST_CONTRAST))
        self.log_contrast = nn.Parameter(first) if attention else None

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, SECTORS, FEATURES, pixels) means, and their mean as one more sector."""
        reach = max(self.rings)
        centre = _centres(_crop(x, *[reach - 1] * 4)).flatten(2).unsqueeze(1)
        weights = []
        steps = []
        for radius, bias in zip(self.rings, self.ring_bias, strict=True):
            step = run_means(_crop(x, *[reach - radius] * 4), radius) - centre
            weights.append(self._likeness(step, bias).sigmoid())
            steps.append(step * weights[-1])
        weight = sum(weights[1:], weights[0])
        step = sum(steps[1:], steps[0])
        whole = centre + channel_sum(step) / (channel_sum(weight) + 1)
        return centre + step / (weight + _CENTRE_WEIGHT), whole

    def _likeness(self, step: Tensor, bias: Tensor) -> Tensor:
        if self.log_contrast is None:
            return bias.expand(1, SECTORS, 1, 1)
        return bias - self.log_contrast.exp() @ (step * step)


class SectorEncoder(nn.Module):
    """The LSFE: one encoder on each of the eight rotations, and their mean (equation 8).

    In each rotation it sees one sector and the two beside it.

    Attributes:
        rotations: (inputs, SECTORS): which row of the sector means each input is, in each rotation.
    """

    rotations: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        sectors = (torch.tensor(_SEEN_SECTORS)[:, None, None] + torch.arange(SECTORS)) % SECTORS
        rows = sectors * FEATURES + torch.arange(FEATURES)[:, None]
        self.register_buffer("rotations", rows.flatten(0, 1), persistent=False)
        self.conv = nn.Conv2d(len(self.rotations), width, 1)

    def forward(self, sectors: Tensor) -> Tensor:
        """(batch, SECTORS, FEATURES, pixels) to (batch, width, 1, pixels)."""
        # With the rotations as the lines of an image, engines keep this in their blocked layout.
        branches = sectors.reshape(int(sectors.shape[0]), SECTORS * FEATURES, -1)[:, self.rotations]
        return functional.avg_pool2d(self.conv(branches).relu(), (SECTORS, 1))


class SectorClassifier(Stage):
    """All of ssarin-line: sector means, the encoder, the LWFE and a linear layer."""

    def __init__(self, classes: int, options: SsarinLineOptions) -> None:
        super().__init__()
        self.radius = max(options.rings)
        self.means = SectorMeans(options.rings, options.attention)
        self.lsfe = SectorEncoder(options.width)
        self.lwfe = nn.Conv2d(options.width + FEATURES, 2 * options.width, 1)
        self.classifier = nn.Conv2d(2 * options.width, classes, 1)

    def forward(self, x: Tensor) -> Tensor:
        sectors, whole = self.means(x)
        enhanced = self.lwfe(torch.cat([self.lsfe(sectors), whole.transpose(1, 2)], 1)).relu()
        plane = x.shape[2] - 2 * self.radius, x.shape[3] - 2 * self.radius
        return self.classifier(enhanced)[:, :, 0].unflatten(2, plane)


class SsarinLine(Network):
    """A classifier that is invariant to SSARIN's eight rotations, and light enough for a camera."""

    Options = SsarinLineOptions
    defaults = Defaults(
        components=0,
        epochs=60,
        batch_size=64,
        learning_rate=0.02,
        schedule="one_cycle",
        weight_decay=1e-4,
        loss="smoothed_cross_entropy",
        augment=True,
        relight=True,
    )
    all_trunk = True
    jitter = True
    step_pixels = 4096

    def __init__(self, features: int, classes: int, options: SsarinLineOptions) -> None:
        super().__init__([SectorClassifier(classes, options)], window=1)

    def head(self, windows: Tensor) -> Tensor:
        return windows
