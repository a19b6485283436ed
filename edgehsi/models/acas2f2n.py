"""ACAS2F2N: Cheng, Wang and Du, Scientific Reports 11, 2021.

Every module pools over the patch, so the whole network is the per-pixel head. It takes every band.

How the paper was read:
- The outputs of coordinate attention, strip pooling and the fusion are concatenated, pooled and
  classified, as in its Table 1. Strip pooling's output is its sigmoid, as in equation 11.
- The paper gives no hidden widths. They are an eighth of the bands in the attention, and a quarter
  in the fusion. Batch norm there is not in its text.
- These departures were chosen on validation pixels: the bands are decorrelated (ZCA, with a ridge)
  and not only standardised, there is batch norm before the classifier, the labels are smoothed, the
  weights decay, and patches are turned and mirrored.
- As in its Table 2, a random split trains on at least three pixels of each class.
"""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from edgehsi.errors import require_that
from edgehsi.models.network import Defaults, Network, check_patch


@dataclass(frozen=True)
class Acas2f2nOptions:
    """ACAS2F2N's settings in a recipe. The switches are the paper's ablations (Table 5).

    Attributes:
        pooled_norm: Batch norm before the classifier. Once trained, the two are one linear layer.
    """

    patch: int = 9
    coordinate_attention: bool = True
    strip_pooling: bool = True
    fusion: bool = True
    merge: Literal["concat", "add"] = "concat"
    pooled_norm: bool = True

    def __post_init__(self) -> None:
        check_patch(self.patch, 3)
        require_that(
            self.coordinate_attention or self.strip_pooling,
            "keep at least one of 'coordinate_attention' and 'strip_pooling'.",
        )


class CoordinateAttention(nn.Module):
    """Weights each band in each row and each column of a patch (ACAS2F2N, equations 1 to 6)."""

    def __init__(self, bands: int, patch: int) -> None:
        super().__init__()
        hidden = max(8, bands // 8)
        self.patch = patch
        self.shared = nn.Sequential(nn.Conv2d(bands, hidden, 1), nn.BatchNorm2d(hidden), nn.ReLU())
        self.rows = nn.Conv2d(hidden, bands, 1)
        self.columns = nn.Conv2d(hidden, bands, 1)

    def forward(self, x: Tensor) -> Tensor:
        y = self.shared(torch.cat([x.mean(3), x.mean(2)], 2).unsqueeze(3))
        rows = self.rows(y[:, :, : self.patch]).sigmoid()
        columns = self.columns(y[:, :, self.patch :]).sigmoid().transpose(2, 3)
        return x * rows * columns


class StripPooling(nn.Module):
    """An attention map from a patch's row means and column means (ACAS2F2N, equations 7 to 11)."""

    def __init__(self, bands: int) -> None:
        super().__init__()
        self.rows, self.columns = (
            nn.Sequential(nn.Conv2d(bands, bands, kernel, padding=pad), nn.BatchNorm2d(bands))
            for kernel, pad in (((3, 1), (1, 0)), ((1, 3), (0, 1)))
        )
        self.mix = nn.Conv2d(bands, bands, 1)

    def forward(self, x: Tensor) -> Tensor:
        strips = self.rows(x.mean(3, keepdim=True)) + self.columns(x.mean(2, keepdim=True))
        return self.mix(strips.relu()).sigmoid()


class FusionWeight(nn.Module):
    """The weight that blends ACAS2F2N's two attention maps (equations 13 and 15)."""

    def __init__(self, bands: int) -> None:
        super().__init__()
        hidden = max(1, bands // 4)
        self.local, self.overall = (
            nn.Sequential(
                nn.Conv2d(bands, hidden, 1),
                nn.BatchNorm2d(hidden),
                nn.ReLU(),
                nn.Conv2d(hidden, bands, 1),
                nn.BatchNorm2d(bands),
            )
            for _ in range(2)
        )

    def forward(self, x: Tensor) -> Tensor:
        return (self.local(x) + self.overall(x.mean((2, 3), keepdim=True))).sigmoid()


class Acas2f2n(Network):
    """The ACAS2F2N patch classifier: coordinate attention (B), strip pooling (C), fusion (D)."""

    Options = Acas2f2nOptions
    defaults = Defaults(
        components=0,
        decorrelate=True,
        epochs=200,
        batch_size=32,
        schedule="one_cycle",
        keep="best",
        train_fraction=0.06,
        validation_fraction=0.5,
        fewest_of_a_class=6,
        learning_rate=3e-3,
        weight_decay=1e-3,
        augment=True,
        loss="smoothed_cross_entropy",
    )

    def __init__(self, features: int, classes: int, options: Acas2f2nOptions) -> None:
        super().__init__([], options.patch)
        self.options = options
        attend = options.coordinate_attention
        pool = options.strip_pooling
        self.attention = CoordinateAttention(features, options.patch) if attend else nn.Identity()
        self.strips = StripPooling(features) if pool else nn.Identity()
        rounds = 2 if options.fusion else 0
        self.rounds = nn.ModuleList(FusionWeight(features) for _ in range(rounds))
        maps = attend + pool + options.fusion if options.merge == "concat" else 1
        self.norm = nn.BatchNorm1d(maps * features) if options.pooled_norm else nn.Identity()
        self.classifier = nn.Linear(maps * features, classes)

    def head(self, windows: Tensor) -> Tensor:
        options = self.options
        b = self.attention(self.as_patches(windows))
        c = self.strips(b)
        d = b + c
        for weight in self.rounds:  # equations 14 and 16
            d = c + weight(d) * (b - c)
        kept = (options.coordinate_attention, options.strip_pooling, options.fusion)
        pooled = [x.mean((2, 3)) for x, keep in zip((b, c, d), kept, strict=True) if keep]
        merged = torch.cat(pooled, 1) if options.merge == "concat" else torch.stack(pooled).sum(0)
        return self.classifier(self.norm(merged))
