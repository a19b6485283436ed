"""Working out how a model wants a pixel's patch: its size, and the order of its axes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.importing.onnx_model import DeclaredShape, Outputs

# After the pixels (n): the features (c), the lines (h) and the samples (w).
AxisOrder = Literal["nchw", "nhwc", "ncwh", "nwhc"]

MAX_PATCH = 63
_LARGEST_TRIED = 33  # patch, where neither the model nor the user states one
_MOST_AXES = 4  # of one pixel's input, as a 3-D convolution's has


@dataclass(frozen=True)
class InputLayout:
    """A model's input: a patch with its axes in `order`, reshaped to `shape` for each pixel."""

    features: int
    patch: int
    order: AxisOrder
    shape: tuple[int, ...]

    @property
    def permutation(self) -> list[int]:
        return ["nchw".index(axis) for axis in self.order]

    def arrange(self, patches: np.ndarray) -> np.ndarray:
        """(pixels, features, patch, patch) as the model takes it."""
        return patches.transpose(self.permutation).reshape(len(patches), *self.shape)


@dataclass(frozen=True)
class LayoutSearch:
    """What is known of a model's input, and what the user has said of it.

    Attributes:
        counts: The numbers of features that it may take.
        features_remedy: What to do if it takes none of those.
    """

    source: object
    declared: DeclaredShape | None
    counts: Sequence[int]
    features_remedy: str
    patch: int | None = None
    order: AxisOrder | None = None

    def find(self, attempt: Callable[[tuple[int, ...]], Outputs]) -> InputLayout:
        """The one layout in which the model classifies a pixel.

        Args:
            attempt: Runs a batch of inputs of one shape. It raises if the model will not take it.
        """
        working: dict[tuple[int, int, str], InputLayout] = {}
        gives_maps = False
        failure = None
        for layout in self._candidates():
            meaning = layout.features, layout.patch, layout.order
            if meaning in working:
                continue
            if len({each.patch for each in working.values()}) > 1:
                break
            try:
                outputs = attempt(layout.shape)
            except Exception as error:  # the user's model can raise anything
                failure = failure or error
                continue
            if any(map(is_for_one_pixel, outputs.values())):
                working[meaning] = layout
            elif any(each.shape[1:].count(layout.patch) > 1 for each in outputs.values()):
                raise self._segmentation()
            else:
                gives_maps = True
        if not working:
            raise self._segmentation() if gives_maps else self._nothing_fits(failure)
        return self._only(list(working.values()))

    def _candidates(self) -> Iterator[InputLayout]:
        stated = {int(size**power) for size in self.declared or () if size for power in (1, 0.5)}
        patches = [self.patch] if self.patch else sorted({*range(1, _LARGEST_TRIED + 1), *stated})
        orders: Sequence[AxisOrder] = [self.order] if self.order else ["nchw", "nhwc"]
        for patch, features in itertools.product(patches, self.counts):
            for order in orders if patch > 1 else orders[:1]:
                for shape in self._shapes(features, patch, order):
                    yield InputLayout(features, patch, order, shape)

    def _shapes(self, features: int, patch: int, order: AxisOrder) -> Iterator[tuple[int, ...]]:
        """The patch's axes, with axes of 1 put in anywhere; its cells as one axis; or all of it."""
        if patch > 1 and self.declared == (features * patch**2,):
            yield (features * patch**2,)
        cores = [[patch, patch], [patch * patch]] if patch > 1 else [[]]
        ranks = range(1, _MOST_AXES + 1) if self.declared is None else [len(self.declared)]
        for cells, rank in itertools.product(cores, ranks):
            core = [features, *cells] if order[1] == "c" else [*cells, features]
            if len(cells) == 1 and rank > len(core):
                continue
            for places in itertools.combinations(range(rank), len(core)):
                sizes = dict(zip(places, core, strict=True))
                shape = tuple(sizes.get(axis, 1) for axis in range(rank))
                if all(d in (None, s) for d, s in zip(self.declared or shape, shape, strict=True)):
                    yield shape

    def _only(self, working: list[InputLayout]) -> InputLayout:
        if len(patches := sorted({layout.patch for layout in working})) > 1:
            raise InputError(
                f"{self.source}: runs on patches of several sizes, such as {patches[0]} and "
                f"{patches[1]}. Give the one that it was trained on, as --patch."
            )
        if len(counts := sorted({layout.features for layout in working})) > 1:
            raise InputError(
                f"{self.source}: runs on all {counts[1]} bands, and on the {counts[0]} good ones. "
                "Export it with a fixed number of bands, or choose them with --projection."
            )
        if len(working) > 1:
            raise InputError(
                f"{self.source}: its features could come before the patch's axes or after them. "
                "Give --layout nchw if they come first, as in torch, or --layout nhwc if last, as "
                "in Keras."
            )
        if working[0].patch > MAX_PATCH:
            raise InputError(
                f"{self.source}: takes patches of {working[0].patch} pixels, and the limit is "
                f"{MAX_PATCH}. Train a linenet on its map instead."
            )
        return working[0]

    def _segmentation(self) -> InputError:
        return segmentation_refusal(self.source)

    def _nothing_fits(self, failure: Exception | None) -> InputError:
        counts = " or ".join(map(str, self.counts))
        given = [f"--patch {self.patch}"] * bool(self.patch)
        given += [f"--layout {self.order}"] * bool(self.order)
        what = f"a pixel or a square patch of {counts} features"
        if given:
            what += f", with {' and '.join(given)}"
        if failure:
            cause = str(failure).strip().partition("\n")[0]
            return InputError(f"{self.source}: fails on {what} ({cause}). {self.features_remedy}")
        shape = listing(["pixels", *(size or "any" for size in self.declared or ())])
        return InputError(
            f"{self.source}: takes ({shape}), which is not {what}. {self.features_remedy}"
        )


def is_for_one_pixel(output: np.ndarray) -> bool:
    """Whether a batch's output has one number or one list of them for each patch, and no map."""
    return output.ndim > 0 and sum(size > 1 for size in output.shape[1:]) <= 1


def segmentation_refusal(source: object) -> InputError:
    return InputError(
        f"{source}: is a segmentation network, which gives a map for each image. Only a classifier "
        "of one pixel or patch can be streamed exactly. Save its map of a flight, and give that "
        "to edgehsi train as labels."
    )
