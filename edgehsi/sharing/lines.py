"""Writing the trunk as nodes on a block of lines, with the past rows that each tensor keeps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.formats.artefacts.manifest import StateSpec
from edgehsi.sharing import addresses
from edgehsi.sharing.builder import TO_THE_END, GraphBuilder
from edgehsi.sharing.trunk import Read, Size, Trunk


@dataclass(frozen=True)
class _Piece:
    """The part of one tensor that a read takes.

    Attributes:
        entries: Which of the read's channels it gives.
        lag: How many rows before the tensor's new ones it begins.
        columns: How many it leaves out on each side.
    """

    source: int
    entries: np.ndarray
    lag: int
    columns: tuple[int, int]


class TrunkWriter:
    """Writes those tensors of a trunk that some reads need.

    A tensor's newest row is as far behind the newest line as its extent, and it is narrower than
    the padded line by as much. A reader with a larger extent needs older rows, which are state.

    Attributes:
        states: Their rest values are zeros, for the caller to replace.
        macs: For each pixel of a wide scene.
        values: How many values the trunk's tensors and reads hold for each pixel.
    """

    def __init__(self, trunk: Trunk, reach: int, reads: Sequence[Read]) -> None:
        """`reads` are the head's, whose window is `reach` pixels to each side."""
        self._trunk = trunk
        self._head_extent = (2 * reach, 2 * reach)
        self._head_reads = reads
        self._past_rows: dict[int, int] = {}
        self._note(reads, self._head_extent)
        self.macs = self.values = 0
        for number, tensor in reversed(list(enumerate(trunk.tensors))):
            if number in self._past_rows and tensor.computation:
                self._note(tensor.computation.reads, tensor.extent)
                self.macs += tensor.computation.macs
                self.values += tensor.channels
                self.values += sum(len(read.addresses) for read in tensor.computation.reads)
        self.states: list[StateSpec] = []
        self._new: dict[int, str] = {}
        self._with_past: dict[int, str] = {}

    def _note(self, reads: Sequence[Read], extent: Size) -> None:
        for read in reads:
            for piece in self._pieces(read, extent):
                self._past_rows[piece.source] = max(piece.lag, self._past_rows.get(piece.source, 0))

    def _pieces(self, read: Read, extent: Size) -> Iterator[_Piece]:
        for source, offset, entries in self._trunk.pieces(read):
            lines, samples = np.subtract(extent, self._trunk.tensors[source].extent).tolist()
            line, sample = addresses.lines_and_samples(offset)
            yield _Piece(source, entries, lines - line, (sample, samples - sample - read.span[1]))

    def write(self, builder: GraphBuilder, features: str) -> list[str]:
        """From (1, features, block, padded samples) to the tensor of each of the head's reads."""
        for number in sorted(self._past_rows):
            tensor = self._trunk.tensors[number]
            name = features
            if computation := tensor.computation:
                with builder.scope(tensor.layer and f"trunk/{tensor.layer}"):
                    inputs = [
                        self._read(builder, each, tensor.extent) for each in computation.reads
                    ]
                    name = computation.write(builder, inputs)
            self._new[number] = name
            if rows := self._past_rows[number]:
                margin = self._head_extent[1] - tensor.extent[1]
                state = StateSpec(
                    f"trunk_{len(self.states)}", rows, margin, (0.0,) * tensor.channels
                )
                self.states.append(state)
                self._with_past[number] = joined = builder.add("Concat", state.name, name, axis=2)
                builder.add("Slice", joined, [-rows], [TO_THE_END], [2], output=state.output)
        return [self._read(builder, read, self._head_extent) for read in self._head_reads]

    def _read(self, builder: GraphBuilder, read: Read, extent: Size) -> str:
        parts = []
        places = np.zeros(len(read.addresses), np.int64)
        count = 0
        pieces = list(self._pieces(read, extent))
        for piece in pieces:
            tensor = self._trunk.tensors[piece.source]
            x = self._new[piece.source]
            rows = (0, 0)
            if piece.lag:
                x = self._with_past[piece.source]
                rows = self._past_rows[piece.source] - piece.lag, piece.lag - read.span[0]
            channels = addresses.channel_of(read.addresses[piece.entries]) - tensor.first
            low, high = int(channels.min()), int(channels.max()) + 1
            parts.append(
                builder.crop(x, {1: (low, tensor.channels - high), 2: rows, 3: piece.columns})
            )
            places[piece.entries] = count + channels - low
            count += high - low
        x = builder.take(builder.join(parts, axis=1), places, count, axis=1)
        if (is_constant := read.addresses < 0).any():
            constants = addresses.constant_at(read.addresses)[:, None, None]
            x = builder.add("Where", is_constant[:, None, None], constants, x)
        return x
