"""A user's own torch patch classifier. Training runs it whole, and export compiles it."""

import copy
import importlib
import inspect
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from edgehsi.errors import EdgeHSIError, InputError
from edgehsi.models.network import Defaults, Network, check_patch
from edgehsi.models.tracing import onnx_bytes


@dataclass(frozen=True)
class CustomOptions:
    """A recipe's settings for a user's own model: the side of the patch that it is given."""

    patch: int = 9

    def __post_init__(self) -> None:
        check_patch(self.patch, 1)


class CustomNetwork(Network):
    """Adapts a user's own torch patch classifier to the `Network` interface.

    It is built as `Class(features, classes)`, with `patch` too if it takes one, and maps
    (pixels, features, patch, patch) to (pixels, classes) logits or probabilities.

    Attributes:
        ends_in_softmax: A buffer that only a module that gives probabilities has.
    """

    ends_in_softmax: Tensor | None

    Options = CustomOptions
    defaults = Defaults(components=30, epochs=50, batch_size=64)

    def __init__(self, features: int, classes: int, options: CustomOptions, name: str) -> None:
        super().__init__([], options.patch)
        factory = _import(name)
        shape = 2, features, options.patch, options.patch
        patches = torch.randn(shape, generator=torch.Generator().manual_seed(0))
        try:
            takes_patch = "patch" in inspect.signature(factory).parameters
            keywords = {"patch": options.patch} if takes_patch else {}
            self.module: nn.Module = factory(features, classes, **keywords)
            with torch.no_grad():
                scores = self.module.eval()(patches)
            if scores.shape != (2, classes):
                raise ValueError(f"it gave {tuple(scores.shape)}")
        except Exception as error:  # the user's code can raise anything
            raise InputError(
                f"{name}: failed ({error}). It must be built as Class(features, classes), with an "
                f"optional 'patch', and map {shape} to {(2, classes)} logits."
            ) from None
        is_softmax = scores.min() >= 0 and torch.allclose(scores.sum(1), torch.ones(2))
        self.register_buffer("ends_in_softmax", torch.ones(()) if is_softmax else None)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        # Before format 4, probabilities were trained as logits, and the temperature fits that.
        if f"{prefix}ends_in_softmax" not in state:
            self.ends_in_softmax = None
        super()._load_from_state_dict(state, prefix, *others)

    def logits(self, patches: Tensor) -> Tensor:
        scores = self.module(patches)
        if self.ends_in_softmax is None:
            return scores
        return scores.clamp(min=torch.finfo(scores.dtype).tiny).log()

    def head(self, windows: Tensor) -> Tensor:
        patches = self.as_patches(windows).contiguous()
        if len(patches) > 1:
            return self.logits(patches)
        return self.logits(patches.repeat(2, 1, 1, 1))[:1]  # a squeeze() would take the batch too

    def export_problem(self, features: int) -> str | None:
        """The innermost layer that cannot be written as ONNX, and why, if there is one."""
        module = copy.deepcopy(self.module).eval()
        calls = []
        patches = torch.zeros(2, features, self.window, self.window)
        if not _onnx_problem(module, (patches,)):
            return None
        for name, layer in module.named_modules():
            layer.register_forward_hook(lambda m, x, _, name=name: calls.append((name, m, x)))
        module(patches)
        for name, layer, inputs in calls.copy():  # a layer finishes before whatever holds it
            if problem := _onnx_problem(layer, inputs):
                where = f"its layer {name}" if name else "the forward"
                return f"{where} ({type(layer).__name__}): {problem}"
        return None


class _WithExportablePooling(nn.Module):
    """Runs a module with its adaptive pooling replaced."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, *arguments: Any) -> Any:
        with ExportablePooling():
            return self.module(*arguments)


def patch_classifier_onnx(
    module: nn.Module, example: Tensor, input_name: str, output_names: list[str]
) -> bytes:
    """A user's module as a serialised graph, for any number of pixels."""
    names = {"input_names": [input_name], "output_names": output_names}
    free = {name: {0: "pixels"} for name in (input_name, *output_names)}
    return onnx_bytes(_WithExportablePooling(module).eval(), (example,), dynamic_axes=free, **names)


def _onnx_problem(module: nn.Module, inputs: tuple[Any, ...]) -> str | None:
    try:
        onnx_bytes(_WithExportablePooling(module).eval(), inputs)
    except EdgeHSIError as error:
        return str(error)
    return None


def _import(name: str) -> Any:
    module, _, attribute = name.partition(":")
    if str(Path.cwd()) not in sys.path:  # as `python -m` would have it
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), attribute)
    except Exception as error:  # importing runs the user's code
        raise InputError(
            f"{name}: cannot be imported ({error}). Run from the folder that holds the module, "
            "or install it."
        ) from None


# By the name of torch's function: how many axes it pools, and whether it takes the maximum.
_POOLS = {
    f"adaptive_{kind}_pool{axes}d{ending}": (axes, kind == "max")
    for axes in (1, 2, 3)
    for kind, ending in (("avg", ""), ("max", ""), ("max", "_with_indices"))
}


class ExportablePooling(TorchFunctionMode):
    """A context that replaces torch's adaptive pooling by slices and reductions, for ONNX."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        pool = _POOLS.get(getattr(func, "__name__", ""))
        if pool is None or kwargs.get("return_indices"):
            return func(*args, **kwargs)
        (axes, largest) = pool
        x = args[0]
        sizes = args[1] if len(args) > 1 else kwargs["output_size"]
        sizes = [sizes] * axes if isinstance(sizes, int) else sizes
        for axis, size in zip(range(x.dim() - axes, x.dim()), sizes, strict=True):
            x = x if size is None else _pooled(x, axis, int(size), largest)
        return x


def _pooled(x: Tensor, axis: int, size: int, largest: bool) -> Tensor:
    length = int(x.shape[axis])
    cells = []
    for n in range(size):
        start, stop = n * length // size, -(-(n + 1) * length // size)
        cell = x[(slice(None),) * axis + (slice(start, stop),)]
        cells.append(cell.amax(axis, keepdim=True) if largest else cell.mean(axis, keepdim=True))
    return torch.cat(cells, axis)
