"""Read a map with its confidence and line log, and count the pixels that can be trusted.

python examples/read_map.py demo/survey_map.hdr --min-confidence 0.8
"""

import argparse
import csv
from pathlib import Path

import numpy as np

import edgehsi


def read_raster(header: Path) -> np.ndarray:
    """A one-band ENVI file, as (lines, samples)."""
    return edgehsi.open_cube(header).read()[:, :, 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("map", type=Path, help="The .hdr that stream wrote.")
    parser.add_argument("--min-confidence", type=float, default=0.8)
    arguments = parser.parse_args()

    header = arguments.map
    labels = read_raster(header)
    confidence = read_raster(header.with_stem(f"{header.stem}_confidence"))
    with header.with_suffix(".csv").open(newline="") as file:
        flags = [row["flags"] for row in csv.DictReader(file)]

    lost = sum("dropped" in flag or "missing" in flag for flag in flags)
    print(f"{len(labels)} lines, of which {lost} were lost")
    trusted = labels[(labels != 0) & (confidence >= arguments.min_confidence)]  # 0 is unclassified.
    for class_id, pixels in zip(*np.unique(trusted, return_counts=True), strict=True):
        print(f"class {class_id}: {pixels} pixels")


if __name__ == "__main__":
    main()
