"""Constant reorderings of a square patch, by the rings around its centre."""

import torch
from torch import Tensor

SECTORS = 8


def ring(patch: int, radius: int) -> list[int]:
    """The 8 * `radius` cells of one ring, as row-major indices, clockwise from its top left."""
    row = column = patch // 2 - radius
    cells = []
    for down, right in ((0, 1), (1, 0), (0, -1), (-1, 0)):
        for _ in range(2 * radius):
            cells.append(row * patch + column)
            row, column = row + down, column + right
    return cells


def sector_rotations(patch: int) -> Tensor:
    """SSARIN's eight rotations as one (8, patch²) index. Row k moves ring r by k * r cells."""
    index = torch.arange(patch * patch).repeat(SECTORS, 1)
    for radius in range(1, patch // 2 + 1):
        cells = torch.tensor(ring(patch, radius))
        for k in range(SECTORS):
            index[k, cells] = cells.roll(k * radius)
    return index


def outward_scan(patch: int) -> Tensor:
    """SSFAN's scan as a (patch²,) index: the centre, then each ring in turn."""
    rings = (ring(patch, radius) for radius in range(1, patch // 2 + 1))
    return torch.tensor([patch * patch // 2, *(cell for cells in rings for cell in cells)])
