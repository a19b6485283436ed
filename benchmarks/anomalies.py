"""Indian Pines with things done to it: ground that it does not hold, faults, and small objects."""

from collections.abc import Iterator

import numpy as np

_READ_NOISE = 5  # counts, so that no simulated scene is perfectly flat
_STUCK_BANDS = 8  # a sample, since each band costs two passes over the scene
_DISTINCT_DEGREES = 10  # of spectral angle: more than a change of light explains
_SPACING = 9  # pixels between objects, so that they do not touch
# What a lake sends up, over what the mean ground does: a model, and not a measurement.
_LAKE_NM = (400, 600, 700, 780, 1000, 2500)
_LAKE_SHARE = (0.9, 0.7, 0.4, 0.12, 0.04, 0.02)


def unknown_scenes(
    cube: np.ndarray, wavelengths_nm: tuple[float, ...], rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """Scenes of (lines, samples, bands) that should be refused whole, each with its kind."""
    noise = rng.normal(0, _READ_NOISE, cube[:30].shape)
    water = np.interp(wavelengths_nm, _LAKE_NM, _LAKE_SHARE)
    yield "A simulated lake", cube.mean(axis=(0, 1)) * water + noise
    yield "A flat spectrum", cube.mean() + noise
    yield "A lens cap", noise
    raw = cube.transpose(0, 2, 1)
    slipped = np.roll(raw, rng.integers(raw.shape[2], raw[0].size - raw.shape[2]))
    yield "Raw lines read out of step", slipped.transpose(0, 2, 1)
    for band in rng.choice(cube.shape[2], _STUCK_BANDS, replace=False):
        stuck = np.arange(cube.shape[2]) == band
        for name, level in (("full scale", cube.max()), ("the dark level", 0)):
            yield (
                f"One band stuck at {name}",
                np.where(stuck, level, cube),
            )


def with_objects(
    cube: np.ndarray, ids: np.ndarray, test: np.ndarray, side: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Squares of test pixels, laid inside fields of an unlike class; and the squares' labels."""
    means = {c: cube[ids == c].mean(axis=0) for c in np.unique(ids[ids > 0])}
    units = {c: mean / np.linalg.norm(mean) for c, mean in means.items()}
    windows = np.lib.stride_tricks.sliding_window_view(test, (side, side))
    corners = {c: np.argwhere((windows == c).all(axis=(2, 3))) for c in means}
    cube = cube.copy()
    objects = np.zeros_like(ids)
    nearest = np.cos(np.radians(_DISTINCT_DEGREES))
    original = cube.copy()
    for line in range(3, len(ids) - side - 3, _SPACING):
        for sample in range(3, ids.shape[1] - side - 3, _SPACING):
            ground = ids[line - 2 : line + side + 2, sample - 2 : sample + side + 2]
            if not 0 < ground.min() == ground.max():
                continue
            unlike = [
                c for c in means if len(corners[c]) and units[c] @ units[ground[0, 0]] < nearest
            ]
            if unlike:
                top, left = rng.choice(corners[chosen := rng.choice(unlike)])
                square = slice(line, line + side), slice(sample, sample + side)
                cube[square] = original[top:, left:][:side, :side]
                objects[square] = chosen
    return cube, objects
