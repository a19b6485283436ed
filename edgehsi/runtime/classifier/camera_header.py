"""What an ENVI header says of a camera's lines, when they do not come from its own file."""

import time
from dataclasses import replace
from pathlib import Path

from edgehsi.formats.cubes import envi
from edgehsi.formats.cubes.cube import CaptureSettings, Layout, Metadata
from edgehsi.formats.cubes.envi_header import Header
from edgehsi.formats.cubes.wavelength_file import with_wavelengths


def describe_lines(
    header: Header, wavelengths: Path | None = None, borrowed: bool = True
) -> tuple[Layout, Metadata]:
    """A `borrowed` header may be another flight's, so its exposure, gain and time are not taken."""
    layout = envi.read_layout(header)
    metadata = with_wavelengths(envi.read_metadata(header), layout.bands, header.path, wavelengths)
    if borrowed:
        metadata = replace(metadata, capture=CaptureSettings(time.time()))
    return layout, metadata
