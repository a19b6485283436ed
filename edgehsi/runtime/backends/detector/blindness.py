"""Whether lines show anything at all."""

import numpy as np

_SHARED = 0.3  # ground's texture is nearly the same in neighbouring bins, and noise is not
_FLAT = 0.1  # of its level: light that has passed a lens and a grating varies more over the bands


def shows_nothing(spectra: np.ndarray, good: np.ndarray) -> bool:
    """Whether (lines, bins, samples) are only a sensor's own level and noise, as under a lens cap.

    They then have neither texture nor colour. Calm water and smooth concrete have one of them.
    """
    pairs = good[:, 1:] & good[:, :-1]
    if spectra.shape[1] < 2 or pairs.sum() < spectra.shape[1]:
        return False
    pixels = spectra.swapaxes(1, 2)[:, 1:][pairs].astype(float)
    steps = pixels - spectra.swapaxes(1, 2)[:, :-1][pairs]
    even, odd = steps[:, ::2].sum(axis=1), steps[:, 1::2].sum(axis=1)
    if abs(even @ odd) > _SHARED * np.sqrt((even @ even) * (odd @ odd)):
        return False
    mean = pixels.mean(axis=0)
    return bool(mean.std() <= max(_FLAT * abs(mean.mean()), steps.std()))
