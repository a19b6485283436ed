"""Adaptive pooling written out for one input size, since ONNX has no such operator."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

_POOLS = {
    getattr(functional, f"adaptive_{kind}_pool{axes}d{ending}"): (axes, kind == "max")
    for axes in (1, 2, 3)
    for kind, ending in (("avg", ""), ("max", ""), ("max", "_with_indices"))
}


class FixedPools(TorchFunctionMode):
    """Inside it, torch's adaptive pools are slices and reductions, in a layer or a function."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        pool = next(
            (p for f, p in _POOLS.items() if f.__name__ == getattr(func, "__name__", "")), None
        )
        if pool is None or kwargs.get("return_indices"):
            return func(*args, **kwargs)
        (axes, largest), x = pool, args[0]
        sizes = args[1] if len(args) > 1 else kwargs["output_size"]
        sizes = [sizes] * axes if isinstance(sizes, int) else sizes
        for axis, size in zip(range(x.dim() - axes, x.dim()), sizes, strict=True):
            x = x if size is None else _pooled(x, axis, int(size), largest)
        return x


def _pooled(x: Tensor, axis: int, size: int, largest: bool) -> Tensor:
    length, cells = int(x.shape[axis]), []
    for n in range(size):
        start, stop = n * length // size, -(-(n + 1) * length // size)
        cell = x[(slice(None),) * axis + (slice(start, stop),)]
        cells.append(cell.amax(axis, keepdim=True) if largest else cell.mean(axis, keepdim=True))
    return torch.cat(cells, axis)
