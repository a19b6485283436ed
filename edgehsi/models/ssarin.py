"""SSARIN: Shi et al., Drones 7(4), 240, 2023. doi:10.3390/drones7040240

Band selection and the zero padding depend on the patch, so the whole network is the per-pixel head.

How the paper was read:
- Rotation k moves the ring at distance r by k × r cells clockwise. All eight are one Gather.
- Equation 8 sums all eight branches. The encoder has batch norm after each convolution, and the
  LWFE none. Its 5×5 convolution is padded by 1. Spatial attention is 3×3; it and band selection
  have no bias.
- There are 5.24 M distinct parameters; the paper's 41.7 M is about eight times that, once per
  branch.
- Equation 12's weights are bounded to between 0.5 and 2, and come from validation pixels. The
  rarest classes have none, so each weight starts at one over the root of its class's count.
- `width` scales the encoder's inner layers.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from edgehsi.errors import require_that
from edgehsi.models.network import Defaults, Network, check_patch
from edgehsi.models.patch_layers import SECTORS, sector_rotations


@dataclass(frozen=True)
class SsarinOptions:
    """SSARIN's settings in a recipe. The switches are the paper's ablations (Table 11).

    Attributes:
        width: Scales the encoder's inner layers. Its 64 outputs and the LWFE keep their width:
            they cost little, and when narrowed they lose the rare classes.
    """

    patch: int = 13
    width: float = 1.0
    band_selection: bool = True
    spatial_attention: bool = True
    rotation: bool = True
    lwfe: bool = True

    def __post_init__(self) -> None:
        check_patch(self.patch, 3)
        require_that(0 < self.width <= 4, "'width' must be above 0 and at most 4.")


class BandSelection(nn.Module):
    """Weights each band, judging by the patch's mean spectrum (SSARIN, equation 2)."""

    def __init__(self, bands: int) -> None:
        super().__init__()
        self.squeeze = nn.Linear(bands, max(1, bands // 4), bias=False)
        self.excite = nn.Linear(max(1, bands // 4), bands, bias=False)

    def forward(self, cells: Tensor) -> Tensor:
        """(pixels, cells, bands), in any order of cells."""
        return cells * self.excite(self.squeeze(cells.mean(1, keepdim=True)).relu()).sigmoid()


class SpatialAttention(nn.Module):
    """Weights each cell of a patch, by its largest and mean channel (SSARIN, equations 3 to 6)."""

    def __init__(self) -> None:
        super().__init__()
        self.conv = nn.Conv2d(2, 1, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        pooled = torch.cat([x.amax(1, keepdim=True), x.mean(1, keepdim=True)], 1)
        return x * self.conv(pooled).sigmoid()


def _convolution(inputs: int, outputs: int, kernel: int) -> nn.Sequential:
    conv = nn.Conv2d(inputs, outputs, kernel, padding=min(1, kernel // 2))
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU())


class Ssarin(Network):
    """The SSARIN patch classifier, which is invariant to eight rotations of the patch.

    Band selection, the encoder (LSFE, Table 4) on each rotation, LWFE (Table 5) and a linear layer.
    """

    Options = SsarinOptions
    defaults = Defaults(
        components=50,
        epochs=200,
        batch_size=64,
        schedule="step",
        weight_decay=5e-5,
        loss="dynamic_cross_entropy",
    )
    step_pixels = 512
    rotations: Tensor

    def __init__(self, features: int, classes: int, options: SsarinOptions) -> None:
        super().__init__([], options.patch)
        c128, c256, c512 = (max(2, round(n * options.width)) for n in (128, 256, 512))
        attention = SpatialAttention if options.spatial_attention else nn.Identity
        self.branches = SECTORS if options.rotation else 1
        self.register_buffer("rotations", sector_rotations(options.patch), persistent=False)
        self.band_selection = BandSelection(features) if options.band_selection else nn.Identity()
        self.lsfe = nn.Sequential(
            _convolution(features, c256, 3),
            attention(),
            _convolution(c256, c128, 3),
            attention(),
            _convolution(c128, c256, 1),
            _convolution(c256, c512, 3),
            _convolution(c512, c256, 5),
            _convolution(c256, c128, 3),
            _convolution(c128, 64, 1),
        )
        lwfe = [nn.Conv2d(64, 256, 1), nn.ReLU(), nn.Conv2d(256, 64, 1), nn.ReLU()]
        self.lwfe = nn.Sequential(*lwfe) if options.lwfe else nn.Identity()
        self.classifier = nn.Linear(64, classes)
        self._encoded_shape = (64, options.patch - 2, options.patch - 2)

    def arrange(self, windows: Tensor) -> Tensor:
        """(pixels, branches, patch², features), by one Gather.

        The paper rotates after band selection. The two commute, and this order lets one Gather
        serve all the chunks of the exported head.
        """
        return windows[:, self.rotations] if self.branches > 1 else windows.unsqueeze(1)

    def head(self, windows: Tensor) -> Tensor:
        cells = self.window**2
        features = int(windows.shape[3])
        branches = self.band_selection(windows.reshape(-1, cells, features))
        encoded = self.lsfe(self.as_patches(branches))
        pooled = encoded.reshape(-1, self.branches, *self._encoded_shape).mean(1)  # equation 8
        return self.classifier(self.lwfe(pooled).mean((2, 3)))  # equation 9
