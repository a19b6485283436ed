"""What `import` and `export` print of a user's own model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from edgehsi.export.compiled import SharingResult


def sharing_text(result: "SharingResult", macs: int, tensorrt_problems: Sequence[str]) -> list[str]:
    shared = "Every layer is computed once for each line."
    if result.patch == 1:
        shared = "It looks at one pixel, so its neighbours have nothing to share."
    elif result.ended_at:
        shared = f"Sharing ends at {result.ended_at}: {result.reason}."
    if result.patch > 1 and result.patch_macs:
        shared += (
            f" The model alone takes {result.patch_macs:,} MACs for each patch. With its "
            f"projection and novelty, the bundle takes {macs:,} for each pixel."
        )
    speed = f"Measured here: {_rate(result.lines_per_second)} lines/s at {result.samples:,} samples"
    if result.patch > 1:
        speed += f", against {_rate(result.unshared_lines_per_second)} patch by patch"
    tensorrt = "The graph keeps to TensorRT's rules."
    if tensorrt_problems:
        tensorrt = f"TensorRT will not take it, so it runs on the CPU: {tensorrt_problems[0]}."
    return [shared, f"{speed}.", tensorrt]


def _rate(lines_per_second: float) -> str:
    return f"{lines_per_second:,.0f}" if lines_per_second >= 100 else f"{lines_per_second:.2g}"
