"""Finding the few patterns that an operator repeats across a patch.

An operator computes the same function at many *sites*, each from its own inputs. Two sites whose
inputs differ only by a shift have one *pattern*, which is then computed once over the whole line.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edgehsi.sharing import addresses
from edgehsi.sharing.graph import UnsupportedError

_SLAB = 2**21  # addresses looked at together, which bounds the memory
_MOST_ADDRESSES = 2**25  # in all the patterns of one operator


@dataclass(frozen=True)
class Patterns:
    """An operator's distinct patterns, and where each site has which.

    Attributes:
        inputs: (patterns, inputs) addresses, from the corner of the pattern.
        weight_sets: (patterns,) which of the operator's sets of weights each one uses.
        of_site: (sites,) the pattern of each site.
        corners: (sites,) the offset of each site's corner.
    """

    inputs: np.ndarray
    weight_sets: np.ndarray
    of_site: np.ndarray
    corners: np.ndarray


def find_patterns(sites: np.ndarray, site_axes: int, weight_sets: np.ndarray | int) -> Patterns:
    """The patterns, in the order of the channels that they read.

    Args:
        sites: Addresses. The first `site_axes` axes run over sites, and the others over a site's
            inputs. It may be a view far larger than memory, as a convolution's windows are.
        weight_sets: Broadcasts to the sites.
    """
    sets = np.broadcast_to(weight_sets, sites.shape[:site_axes]).ravel()
    width = math.prod(sites.shape[site_axes:])
    # Rows are told apart by a random sum of their entries, which wraps around at 64 bits.
    multipliers = np.random.default_rng(0).integers(2**62, size=width + 1) * 2 + 1
    rows: dict[int, np.ndarray] = {}
    keys = []
    corners = []
    done = 0
    for slab in _slabs(sites, site_axes):
        if (slab < 0).all(axis=1).any():
            raise UnsupportedError("it also works on padding or a token that is in no pixel")
        corners.append(addresses.corner(slab))
        relative = addresses.shifted(slab, -corners[-1][:, None])
        relative = np.column_stack([relative, sets[done : done + len(slab)]])
        keys.append(relative @ multipliers)
        distinct, first = np.unique(keys[-1], return_index=True)
        rows |= dict(zip(distinct.tolist(), relative[first], strict=True))
        done += len(slab)
        if len(rows) * width > _MOST_ADDRESSES:
            raise UnsupportedError("it treats each cell of the patch differently")
    distinct, of_site = np.unique(np.concatenate(keys), return_inverse=True)
    found = np.stack([rows[key] for key in distinct.tolist()])
    order = np.lexsort((found[:, -1], found[:, :-1].sum(axis=1), found[:, :-1].max(axis=1)))
    found = found[order]
    return Patterns(found[:, :-1], found[:, -1], order.argsort()[of_site], np.concatenate(corners))


def _slabs(sites: np.ndarray, site_axes: int) -> Iterator[np.ndarray]:
    """The sites in order, a few at a time, as (sites, inputs)."""
    width = math.prod(sites.shape[site_axes:])
    outer = 0
    while outer < site_axes and math.prod(sites.shape[outer:]) > _SLAB:
        outer += 1
    for index in np.ndindex(sites.shape[:outer]):
        yield sites[index].reshape(-1, width)
