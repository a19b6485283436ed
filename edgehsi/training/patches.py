"""Training a network on patches or tiles, which are cut from a cache on disk as needed."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from edgehsi.formats.classes import ClassInfo, class_indices
from edgehsi.models.model import Model
from edgehsi.models.network import Network, Projection
from edgehsi.models.patch_layers import MaskedBatchNorm
from edgehsi.radiometry.light import RandomLight, log_brightness
from edgehsi.training import loop, losses, preprocessing
from edgehsi.training.flights import SplitFlight

_STEP_AREA = 40_000  # pixels in one step on tiles, which bounds its memory
_TILE_SIDE = 32  # pixels; if the labels do not fit one step, several tiles mix the classes
_MOVED_SHARE = 0.6  # of jittered patches; the rest keep a field's edge where it is
_SWAPPED_SHARE = 0.8  # of their centres, so that the labelled spectrum itself is seldom seen there
_FEATURE_JITTER = 0.08  # on a whole patch, as fields of one class differ; features are about 1


class PatchDataset:
    """Batches of the square patches around labelled pixels, with optional augmentation.

    Attributes:
        relight: Shows each patch in another light, and then projects it. The caches must hold
            spectra, with a last channel that is 1 at good pixels.
        augment: Gives each patch one of the eight rotations and mirrors of a square at random.
        jitter: Often centres a patch on a nearby pixel, and adds a small offset to its features.
    """

    relight: tuple[RandomLight, Projection] | None = None
    augment = False
    jitter = False

    def __init__(
        self, caches: Sequence[np.ndarray], indices: Sequence[np.ndarray], reach: int
    ) -> None:
        """`indices` are (lines, samples) class indices, with -1 for none."""
        self._caches = caches
        self._side = 2 * reach + 1
        self._pixels = np.concatenate(
            [np.insert(np.argwhere(each >= 0), 0, n, axis=1) for n, each in enumerate(indices)]
        )
        self.targets = torch.tensor(np.concatenate([each[each >= 0] for each in indices])).long()

    def __len__(self) -> int:
        return len(self._pixels)

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        patches = [
            self._caches[flight][line : line + self._side, sample : sample + self._side]
            for flight, line, sample in self._pixels[indices.numpy()]
        ]
        x = torch.from_numpy(np.stack(patches))
        if self.jitter:
            x = _recentred(x)
        x = x.permute(0, 3, 1, 2)
        if self.relight:
            x = _in_another_light(x, *self.relight)
        if self.jitter:
            x = x + _FEATURE_JITTER * torch.randn(*x.shape[:2], 1, 1)
        if self.augment:
            for moved in (lambda p: p.flip(2), lambda p: p.flip(3), lambda p: p.transpose(2, 3)):
                x = torch.where(torch.rand(len(x), 1, 1, 1) < 0.5, moved(x), x)
        return x, self.targets[indices]


def _recentred(x: Tensor) -> Tensor:
    """(pixels, side, side, features) patches, each with a nearby pixel at its centre.

    A projection that was fitted to the labelled spectra separates them better than any others, and
    a network would learn to trust the centre alone. Edges wrap, so no further ground is seen.
    """
    count, side = x.shape[:2]
    shifts = torch.randint(-1, 2, (2, count, 1)) * (torch.rand(count, 1) < _MOVED_SHARE)
    rows, columns = (torch.arange(side) + shifts) % side
    cells = (rows[:, :, None] * side + columns[:, None]).flatten(1)
    steps = torch.tensor([-1, 1, -side, side])[torch.randint(4, (count,))]
    centre = side * side // 2
    patches = torch.arange(count)
    cells[:, centre] = cells[patches, centre + steps * (torch.rand(count) < _SWAPPED_SHARE)]
    cells += patches[:, None] * side * side
    return x.flatten(0, 2).index_select(0, cells.flatten()).view_as(x)


def _in_another_light(x: Tensor, light: RandomLight, projection: Projection) -> Tensor:
    rng = np.random.default_rng(int(torch.randint(2**62, ())))  # so that training can resume
    cells = x.flatten(2).transpose(1, 2)
    spectra = light.another(cells[..., :-1].numpy(), rng)
    spectra *= np.exp(log_brightness(len(x), rng))[:, None, None]
    features = projection(torch.from_numpy(spectra).transpose(1, 2), cells[..., -1])
    return features[0].transpose(0, 1).unflatten(2, x.shape[2:])


class TileDataset:
    """Batches of tiles, for a network that can classify a whole tile in one pass."""

    def __init__(
        self, caches: Sequence[np.ndarray], indices: Sequence[np.ndarray], reach: int, batch: int
    ) -> None:
        """The first arguments are those of `PatchDataset`; `batch` is the loop's batch size."""
        self._caches = caches
        self._indices = indices
        self._reach = reach
        places = [np.argwhere(each >= 0) for each in indices]
        self._shape = np.max([np.ptp(each, axis=0) + 1 for each in places], axis=0)
        if len(places) * np.prod(self._shape + 2 * reach) > _STEP_AREA:
            self._shape = np.minimum(self._shape, _TILE_SIDE)
        self._corners = [
            (flight, *corner)
            for flight, each in enumerate(places)
            for corner in np.unique((each - each.min(0)) // self._shape, axis=0) * self._shape
            + each.min(0)
        ]
        self._at_once = max(1, _STEP_AREA // int(np.prod(self._shape + 2 * reach)))
        self._length = batch * math.ceil(len(self._corners) / self._at_once)

    def __len__(self) -> int:
        return self._length

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """Random tiles, whatever the indices. A last channel marks the labelled pixels."""
        chosen = torch.randperm(len(self._corners))[: self._at_once]
        tiles, targets = zip(*(self._tile(*self._corners[n]) for n in chosen), strict=True)
        return torch.stack(tiles).permute(0, 3, 1, 2), torch.cat(targets)

    def _tile(self, flight: int, top: int, left: int) -> tuple[Tensor, Tensor]:
        (lines, samples) = self._shape
        reach = self._reach
        classes = torch.tensor(self._indices[flight][top:, left:][:lines, :samples]).long()
        cache = self._caches[flight][top:, left:]
        x = torch.tensor(cache[: lines + 2 * reach, : samples + 2 * reach])
        x = torch.cat([x, functional.pad((classes >= 0).float(), [reach] * 4)[..., None]], 2)
        short = (0, 0, 0, samples - classes.shape[1], 0, lines - classes.shape[0])
        return functional.pad(x, short), classes[classes >= 0]


class TiledNetwork(nn.Module):
    """Wraps a network to train on a `TileDataset`, so that no pixel is computed twice."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, x: Tensor) -> Tensor:
        if not self.training:
            return self.network(x)
        reach = self.network.reach
        where = x[:, -1, reach:-reach, reach:-reach] > 0
        norms = [module for module in self.network.modules() if isinstance(module, MaskedBatchNorm)]
        for norm in norms:
            norm.where = where
        shared = self.network.trunk(x[:, :-1].contiguous(memory_format=torch.channels_last))
        for norm in norms:
            norm.where = None
        return self.network.head(shared.permute(0, 2, 3, 1)[where])


def _unprojected(values: Tensor, valid: Tensor) -> Tensor:
    return torch.cat([values, valid[:, None]], 1).transpose(0, 1)[None]


def cache_lines(
    project: Callable[[Tensor, Tensor], Tensor], flight: SplitFlight, reach: int, path: Path
) -> np.ndarray:
    """Projected lines near labels, padded by the reach: (lines, samples, features), on disk."""
    cube = flight.scene.cube
    depth = project(torch.zeros(1, flight.scene.spec.bands, 1), torch.ones(1, 1)).shape[1]
    shape = (cube.lines + 2 * reach, cube.samples + 2 * reach, depth)
    cache = np.memmap(path, np.float32, "w+", shape=shape)
    labelled = flight.training_side.max(axis=1)
    for start, stop in cube.strips():
        if labelled[max(0, start - reach) : stop + reach].any():
            features = project(*map(torch.from_numpy, flight.scene.read(start, stop)))
            inside = cache[start + reach : stop + reach, reach : reach + cube.samples]
            inside[:] = features[0].permute(1, 2, 0).numpy()
    return cache


def train_on_patches(
    model: Model,
    flights: Sequence[SplitFlight],
    classes: Sequence[ClassInfo],
    context: loop.TrainingContext,
    scratch: Path,
) -> None:
    """Fit the network and the temperature, once the projection is fitted."""
    _observe_range(model, flights)

    flights = [flight for flight in flights if flight.train.any()]
    reach = model.network.reach
    # Features that were fitted in other light hardly change with it, so need not be relit again.
    relight = context.settings.relight and not model.shares_projection
    project = _unprojected if relight else model.projection
    caches = [cache_lines(project, f, reach, scratch / f"lines{n}") for n, f in enumerate(flights)]
    indices = [class_indices(classes, flight.train) for flight in flights]
    patches = PatchDataset(caches, indices, reach)
    weights = torch.ones(len(classes))
    if context.settings.loss == "dynamic_cross_entropy":
        weights = losses.rarity_weights(patches.targets, len(classes))
    held_out = [class_indices(classes, flight.validation) for flight in flights]
    validation = PatchDataset(caches, held_out, reach)
    patches.augment = context.settings.augment
    patches.jitter = model.network.jitter
    if relight:
        patches.relight = validation.relight = RandomLight(flights[0].scene.spec), model.projection
    if model.network.all_trunk and not (relight or patches.augment or patches.jitter):
        tiles = TileDataset(caches, indices, reach, context.settings.batch_size)
        loop.fit(TiledNetwork(model.network), weights, tiles, validation, context)
    else:
        loop.fit(model.network, weights, patches, validation, context)
    if validation:
        logits, targets = loop.predict(model.network, validation, context.device)
        model.cpu().temperature.fill_(losses.fit_temperature(logits, targets))


def _observe_range(model: Model, flights: Sequence[SplitFlight]) -> None:
    # Unusable pixels project to 0, which lies inside the range of a centred feature.
    features = (
        model.projection(*map(torch.from_numpy, strip))[0].flatten(1)
        for strip in preprocessing.sampled_strips(flights)
    )
    ranges = torch.stack([torch.stack(strip.aminmax(dim=1)) for strip in features])
    for stage in model.network.stages:
        stage.observe(ranges[:, 0].amin(0), ranges[:, 1].amax(0))
