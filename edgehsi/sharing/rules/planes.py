"""Sorting a group's inputs into planes: channels that a kernel slides over."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from edgehsi.sharing import addresses
from edgehsi.sharing.trunk import Group, Read, Size


@dataclass(frozen=True)
class Planes:
    """Planes that are read through kernels of one size. A stride before them becomes a dilation.

    Attributes:
        read: Every plane of the first pattern, then of the second, and so on.
        inputs: (taps,) the group's inputs that lie in these planes.
        places: (3, taps) the plane, the kernel's row and its column of each of those.
    """

    read: Read
    count: int
    kernel: Size
    dilations: Size
    inputs: np.ndarray
    places: np.ndarray


def find_planes(group: Group) -> list[Planes]:
    """All the group's inputs but those that are constant in every pattern, by kernel size."""
    varying = np.flatnonzero((group.inputs >= 0).any(axis=0))
    channels = addresses.shifted(group.inputs, -group.offsets)[:, varying]
    planes, plane_of = np.unique(channels, axis=1, return_inverse=True)
    by_plane = np.argsort(plane_of.ravel(), kind="stable")
    taps_of_planes = np.split(varying[by_plane], np.cumsum(np.bincount(plane_of.ravel()))[:-1])
    by_kernel = defaultdict(list)
    for plane, taps in zip(planes.T, taps_of_planes, strict=True):
        corner = addresses.corner(group.offsets[taps])
        within = group.offsets[taps] - corner
        cells = np.stack([addresses.line_of(within), addresses.sample_of(within)])
        steps = np.maximum(1, np.gcd.reduce(cells, axis=1))
        key = *cells.max(axis=1).tolist(), *steps.tolist()
        by_kernel[key].append((addresses.shifted(plane, corner), taps, cells // steps[:, None]))
    found = []
    for (lines, samples, line_step, sample_step), members in by_kernel.items():
        firsts, taps_of_members, cells_of_members = zip(*members, strict=True)
        numbers = np.repeat(np.arange(len(members)), [len(taps) for taps in taps_of_members])
        planes_of_kernel = Planes(
            read=Read(np.stack(firsts, axis=1).ravel(), (lines, samples)),
            count=len(members),
            kernel=(lines // line_step + 1, samples // sample_step + 1),
            dilations=(line_step, sample_step),
            inputs=np.concatenate(taps_of_members),
            places=np.vstack([numbers, np.hstack(cells_of_members)]),
        )
        found.append(planes_of_kernel)
    return found
