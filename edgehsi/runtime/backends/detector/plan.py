"""How a detector spends its look-ahead."""

from dataclasses import dataclass

from edgehsi.formats.artefacts.detector_spec import DetectorSpec
from edgehsi.runtime.backends.detector.ring import RADIUS

_CELLS_IN_AN_OBJECT = 12  # a wider one fills too much of its own ring
_WIDTHS = (1, 2, 4, 8, 16)  # of cells, in pixels
_ONLY_IF_WIDEST = 2  # cells of 1 and of 4 find what these would
_PIXELS_ALONE = 5  # they are not outlined, so a wider object would be found only in part
_STRETCHES = (4, 8, 16, 32)  # lines; the longer, the less each line costs


@dataclass(frozen=True)
class Plan:
    """Lines are judged a stretch at a time.

    Stretches count from a scene's first line, so the block size cannot change a result.

    Attributes:
        size: The widest anomaly, in pixels.
        cell_widths: The scales at which anomalies are sought.
        stretch: The lines in one.
        ahead: How many later lines must have come before it is judged.
        back: How many earlier lines are held, since its objects may reach into them.
    """

    size: int
    cell_widths: tuple[int, ...]
    stretch: int
    ahead: int
    back: int

    @property
    def lookahead(self) -> int:
        return self.stretch - 1 + self.ahead + self.back

    @property
    def kept_lines(self) -> int:
        """No part looks further into the past than this."""
        return self.stretch + self.back + 3 * RADIUS * self.cell_widths[-1]


def plan_for(spec: DetectorSpec) -> Plan:
    widest = next(width for width in _WIDTHS if width * _CELLS_IN_AN_OBJECT >= spec.size)
    if spec.size > _PIXELS_ALONE:
        widest = max(widest, _ONLY_IF_WIDEST)
    widths = (*(width for width in _WIDTHS if _ONLY_IF_WIDEST != width < widest), widest)
    lines = spec.lookahead_lines + 1
    halved = (lines - RADIUS * widest) // 2
    stretch = max(_STRETCHES[0], widest, *(each for each in _STRETCHES if each <= halved))
    ahead = min(RADIUS * widest, (lines - stretch) // widest * widest)
    return Plan(spec.size, widths, stretch, ahead, lines - stretch - ahead)
