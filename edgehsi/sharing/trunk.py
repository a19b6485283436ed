"""The trunk: tensors that are computed once for each line, and how a rule adds one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.sharing import addresses
from edgehsi.sharing.builder import GraphBuilder
from edgehsi.sharing.graph import UnsupportedError
from edgehsi.sharing.patterns import Patterns, find_patterns

# An operator on a few branches needs a tensor for each. One that needs more is looking at each
# cell's place in the patch; the borders of a 3×3 window already make nine.
_MOST_GROUPS = 8
_MOST_PIECES = 32  # slices that one read may join

Size = tuple[int, int]  # in lines and samples


@dataclass(frozen=True)
class Read:
    """Channels that a node of the trunk takes, as a (1, channels, lines, samples) tensor.

    Attributes:
        addresses: (channels,) from the corner of the reader's pattern. Some may be constants.
        span: How many more lines and samples it needs than it gives, as a kernel does.
    """

    addresses: np.ndarray
    span: Size = (0, 0)


@dataclass(frozen=True)
class Computation:
    """How to compute a group of patterns: `write` adds the nodes, given the tensors of `reads`.

    They must give (1, patterns × outputs, lines, samples), with each pattern's outputs together.
    """

    reads: Sequence[Read]
    write: Callable[[GraphBuilder, Sequence[str]], str]
    macs: int = 0


@dataclass(frozen=True)
class LineTensor:
    """A tensor of the trunk. Its value at a place depends on the pixels from there to `extent` on.

    Attributes:
        first: Its first channel, among all the trunk's.
        computation: None for the features themselves.
    """

    first: int
    channels: int
    extent: Size
    layer: str
    computation: Computation | None


@dataclass(frozen=True)
class Group:
    """Patterns of one shape, which differ only in their channels, so that one node computes all.

    Attributes:
        inputs: (patterns, inputs) addresses.
        offsets: (inputs,) the offset of each input wherever it is no constant.
    """

    inputs: np.ndarray
    offsets: np.ndarray
    weight_sets: np.ndarray


class Trunk:
    """The tensors that the rules have added so far.

    Attributes:
        layer: The user's layer that the next tensors belong to.
        saved: How many sites have so far been spared, as repeats of a pattern.
    """

    def __init__(self, features: int) -> None:
        self.tensors = [LineTensor(0, features, (0, 0), "", None)]
        self.layer = ""
        self.saved = 0

    def source_of(self, found: np.ndarray) -> np.ndarray:
        """The position in `tensors` of each address's channel; -1 for a constant."""
        firsts = [tensor.first for tensor in self.tensors]
        return np.searchsorted(firsts, addresses.channel_of(found), side="right") - 1

    def pieces(self, read: Read) -> list[tuple[int, int, np.ndarray]]:
        """Each slice that a read joins: its tensor, its offset, and which entries it gives."""
        varying = np.flatnonzero(read.addresses >= 0)
        found = read.addresses[varying]
        keys = addresses.address(self.source_of(found), addresses.offset_of(found))
        return [
            (int(addresses.channel_of(key)), int(addresses.offset_of(key)), varying[keys == key])
            for key in np.unique(keys)
        ]

    def share(
        self,
        sites: np.ndarray,
        site_axes: int,
        compute: Callable[[Group], Computation],
        outputs: int = 1,
        weight_sets: np.ndarray | int = 0,
    ) -> np.ndarray:
        """Add the tensors that compute an operator, whose sites are as `find_patterns` takes them.

        Returns:
            The addresses of its results, with a last axis for the `outputs` of each site.
        """
        patterns = find_patterns(sites, site_axes, weight_sets)
        inputs = patterns.inputs
        channels_read = len(np.unique(addresses.channel_of(inputs[inputs >= 0])))
        groups = list(self._groups(patterns))
        if len(inputs) > max(channels_read, len(patterns.of_site) // 2):
            raise UnsupportedError("it treats each cell of the patch differently")
        first_channels = np.zeros(len(inputs), np.int64)
        for members, extent, group in groups:
            computation = compute(group)
            if any(len(self.pieces(read)) > _MOST_PIECES for read in computation.reads):
                raise UnsupportedError("it takes each channel from another cell")
            first = self.tensors[-1].first + self.tensors[-1].channels
            channels = len(members) * outputs
            self.tensors.append(LineTensor(first, channels, extent, self.layer, computation))
            first_channels[members] = first + outputs * np.arange(len(members))
        self.saved += len(patterns.of_site) - len(inputs)
        channels_of_sites = first_channels[patterns.of_site, None] + np.arange(outputs)
        results = addresses.address(channels_of_sites, patterns.corners[:, None])
        return results.reshape(*sites.shape[:site_axes], outputs)

    def _groups(self, patterns: Patterns) -> Iterator[tuple[np.ndarray, Size, Group]]:
        """Each group with its patterns' positions, and its extent."""
        inputs = patterns.inputs
        varies = inputs >= 0
        offsets = np.where(varies, addresses.offset_of(inputs), 0)
        sources = np.array([tensor.extent for tensor in self.tensors])[self.source_of(inputs)]
        ends = np.stack([addresses.line_of(offsets), addresses.sample_of(offsets)], -1) + sources
        extents = (ends * varies[..., None]).max(axis=1)
        # An input that is a constant in only some patterns is padding.
        is_padded = (varies.any(axis=0) & ~varies.all(axis=0)).any()
        left = np.ones(len(inputs), bool)
        for _ in range(_MOST_GROUPS):
            fullest = np.argmax(varies.sum(axis=1) * left)
            fits = (~varies | (varies[fullest] & (offsets == offsets[fullest]))).all(axis=1)
            members = np.flatnonzero(left & fits & (extents == extents[fullest]).all(axis=1))
            left[members] = False
            group = Group(inputs[members], offsets[fullest], patterns.weight_sets[members])
            yield members, (int(extents[fullest, 0]), int(extents[fullest, 1])), group
            if not left.any():
                return
            if is_padded:
                # Each kind of border could be shared apart, but that takes many states for little.
                raise UnsupportedError("it pads inside the patch")
        raise UnsupportedError("it combines each cell with the whole patch")
