"""Which of a cube's bands an imported model reads, and the cube as that model sees it."""

import logging
from dataclasses import replace

import numpy as np

from edgehsi.errors import InputError, listing
from edgehsi.formats.artefacts.manifest import InputSpec
from edgehsi.formats.cubes.cube import Cube
from edgehsi.importing.projection import Preprocessing
from edgehsi.radiometry.correction import Correction
from edgehsi.radiometry.scene import Scene
from edgehsi.training import preprocessing
from edgehsi.training.flights import SplitFlight

log = logging.getLogger(__name__)


class CubeBands:
    """A model takes every band of the cube, or those that are not marked bad."""

    def __init__(self, cube: Cube, correction: Correction) -> None:
        self._cube = cube
        self._correction = correction
        self._bad = {*cube.metadata.bad_bands, *correction.bad_bands}
        good = tuple(band for band in range(cube.bands) if band not in self._bad)
        self.by_count = {len(good): good, cube.bands: tuple(range(cube.bands))}

    def check(self, projection: Preprocessing) -> None:
        if (taken := projection.weight.shape[1]) not in self.by_count:
            turned = len(projection.weight) in self.by_count
            raise InputError(
                f"{projection.source}: takes {taken} bands, and {self._cube.path} has "
                f"{' or '.join(map(str, self.by_count))}. "
                + (
                    "Its weight seems to be transposed: it must be (features, bands)."
                    if turned
                    else "Give a cube of the model's camera, and any bands left out as --bad-bands."
                )
            )

    def scene(self, weighted: tuple[int, ...]) -> tuple[Scene, InputSpec]:
        """The cube, corrected for a model that reads those bands, and the model's input."""
        cube = self._cube
        correction = self._correction
        # A band that was blanked with zeros stays so in flight, and is not filled as a stuck one.
        ignored = tuple(sorted({*range(cube.bands)} - {*weighted} | self._blanked()))
        if len(ignored) == cube.bands:
            raise InputError(f"{cube.path}: the bands that the model reads are all 0. Check it.")
        scene = Scene(cube, replace(correction, bad_bands=(*correction.bad_bands, *ignored)))
        if filled := sorted(self._bad - set(ignored)):
            log.warning(
                f"{cube.path}: the model reads the bad bands {listing(filled)}, so they are filled "
                "from their neighbours, here and in flight. If it was trained on their own values, "
                "take them out of --bad-bands and the header's 'bbl'."
            )
            scene = Scene(cube, correction, replace(scene.spec, ignored_bands=ignored))
        nothing = np.zeros(cube.shape[:2], bool)
        statistics = preprocessing.measure([SplitFlight(scene, *[nothing] * 5)])
        return scene, replace(statistics.described(scene.spec), ignored_bands=ignored)

    def _blanked(self) -> set[int]:
        if self._correction.dark or self._cube.metadata.offsets:
            return set()
        lines = self._cube.sampled_lines()
        has_values = np.any([self._cube.read(n, n + 1)[0].any(axis=0) for n in lines], axis=0)
        return set(np.flatnonzero(~has_values).tolist())
