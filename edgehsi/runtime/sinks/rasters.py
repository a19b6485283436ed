"""The class map, and the rasters of confidence and novelty."""

from pathlib import Path

import numpy as np

from edgehsi.formats.growing import GrowingRaster
from edgehsi.runtime.rows import Classified


class RasterSink:
    """Writes one array of the rows, such as `labels`, as a growing ENVI raster."""

    def __init__(
        self, array: str, header: Path, samples: int, dtype: np.dtype, fields: dict[str, str]
    ) -> None:
        self._array = array
        self.raster = GrowingRaster(header, samples, dtype, fields)

    def write(self, rows: Classified) -> None:
        self.raster.append(getattr(rows, self._array))

    def sync(self) -> None:
        self.raster.sync()

    def close(self) -> None:
        self.raster.close()
