"""Whether lines show anything at all."""

import numpy as np

_MOST_PIXELS = 512  # they give a correlation to within 0.05
_SHARED = 0.3  # ground's texture is nearly the same in neighbouring bins, and noise is not
_FLAT = 0.1  # of its level: light that has passed a lens and a grating varies more over the bands


def shows_nothing(spectra: np.ndarray, good: np.ndarray) -> bool:
    """Whether (lines, bins, samples) are only a sensor's own level and noise, as under a lens cap.

    They then have neither texture nor colour. Calm water and smooth concrete have one of them.
    """
    lines, samples = np.nonzero(good[:, 1:] & good[:, :-1])
    if not 2 <= spectra.shape[1] <= len(lines):
        return False
    some = slice(None, None, 1 + len(lines) // _MOST_PIXELS)
    pixels = spectra[lines[some], :, samples[some]].astype(float)
    steps = pixels - spectra[lines[some], :, samples[some] + 1]
    even = steps[:, ::2].sum(axis=1)
    odd = steps[:, 1::2].sum(axis=1)
    if abs(even @ odd) > _SHARED * np.sqrt((even @ even) * (odd @ odd)):
        return False
    mean = pixels.mean(axis=0)
    return bool(mean.std() <= max(_FLAT * abs(mean.mean()), steps.std()))
