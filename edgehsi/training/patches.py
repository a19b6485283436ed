"""Training a network on patches, which are cut from a cache on disk as they are needed."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from edgehsi.formats.classes import ClassInfo, class_indices
from edgehsi.models.model import Model
from edgehsi.models.network import Projection
from edgehsi.radiometry.light import Light, log_brightness
from edgehsi.training import loop, losses, preprocessing
from edgehsi.training.flights import Flight
from edgehsi.training.losses import fit_temperature
from edgehsi.training.tiles import OnTiles, Tiles


class Patches:
    """The patches around the labelled pixels of some flights."""

    def __init__(
        self, caches: Sequence[np.ndarray], indices: Sequence[np.ndarray], reach: int
    ) -> None:
        """`indices` are (lines, samples) class indices, with -1 for none."""
        self._caches, self._side = caches, 2 * reach + 1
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
        return torch.from_numpy(np.stack(patches)).permute(0, 3, 1, 2), self.targets[indices]


class Turned:
    """Patches, each given one of the eight turns and mirrors of a square at random."""

    def __init__(self, patches: loop.Examples) -> None:
        self._patches = patches

    def __len__(self) -> int:
        return len(self._patches)

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        x, targets = self._patches.batch(indices)
        for moved in (lambda p: p.flip(2), lambda p: p.flip(3), lambda p: p.transpose(2, 3)):
            x = torch.where(torch.rand(len(x), 1, 1, 1) < 0.5, moved(x), x)
        return x, targets


class Relit:
    """Patches of spectra, with a last channel that is 1 at good pixels, each in another light."""

    def __init__(self, patches: loop.Examples, projection: Projection, light: Light) -> None:
        self._patches, self._projection, self._light = patches, projection, light

    def __len__(self) -> int:
        return len(self._patches)

    def batch(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        x, targets = self._patches.batch(indices)
        rng = np.random.default_rng(int(torch.randint(2**62, ())))  # so that training can resume
        cells = x.flatten(2).transpose(1, 2)
        spectra = self._light.another(cells[..., :-1].numpy(), rng)
        spectra *= np.exp(log_brightness(len(x), rng))[:, None, None]
        features = self._projection(torch.from_numpy(spectra).transpose(1, 2), cells[..., -1])
        return features[0].transpose(0, 1).unflatten(2, x.shape[2:]), targets


def _unprojected(values: Tensor, valid: Tensor) -> Tensor:
    return torch.cat([values, valid[:, None]], 1).transpose(0, 1)[None]


def cache_lines(
    project: Callable[[Tensor, Tensor], Tensor], flight: Flight, reach: int, path: Path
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
    flights: Sequence[Flight],
    classes: Sequence[ClassInfo],
    statistics: preprocessing.Statistics,
    session: loop.Session,
    scratch: Path,
) -> None:
    """Fit the projection, the network and the temperature."""
    if session.settings.components:
        directions = preprocessing.whitened_pca(statistics, session.settings.components)
    elif session.settings.decorrelate:
        directions = preprocessing.decorrelating(statistics)
    else:
        directions = preprocessing.standardising(statistics)
    statistics.load_into(model.projection, directions)
    _observe_range(model, flights)

    flights = [flight for flight in flights if flight.train.any()]
    reach, relight = model.network.reach, session.settings.relight
    project = _unprojected if relight else model.projection
    caches = [cache_lines(project, f, reach, scratch / f"lines{n}") for n, f in enumerate(flights)]
    indices = [class_indices(classes, flight.train) for flight in flights]
    patches, weights = Patches(caches, indices, reach), torch.ones(len(classes))
    if session.settings.loss == "dynamic_cross_entropy":
        weights = losses.rarity_weights(patches.targets, len(classes))
    module: nn.Module = model.network
    examples: loop.Examples = patches
    validation: loop.Examples
    validation = Patches(caches, [class_indices(classes, f.validation) for f in flights], reach)
    if relight:
        light = Light(flights[0].scene.spec)
        examples, validation = (Relit(e, model.projection, light) for e in (examples, validation))
    if session.settings.augment:
        examples = Turned(examples)
    if model.network.all_trunk and examples is patches:
        module = OnTiles(model.network)
        examples = Tiles(caches, indices, reach, session.settings.batch_size)
    loop.fit(module, weights, examples, validation, session)
    if validation:
        logits, targets = loop.predict(model.network, validation, session.device)
        model.cpu().temperature.fill_(fit_temperature(logits, targets))


def _observe_range(model: Model, flights: Sequence[Flight]) -> None:
    # Unusable pixels project to 0, which lies inside the range of a centred feature.
    features = (
        model.projection(*map(torch.from_numpy, strip))[0].flatten(1)
        for strip in preprocessing.sampled_strips(flights)
    )
    ranges = torch.stack([torch.stack(strip.aminmax(dim=1)) for strip in features])
    for stage in model.network.stages:
        stage.observe(ranges[:, 0].amin(0), ranges[:, 1].amax(0))
