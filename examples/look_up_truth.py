"""Fill in the truth of check points from surveyed polygons, in place of a walk in the field.

edgehsi assess demo/mosaic.tif --draw 50 --within demo/plots.geojson --out points.csv
python examples/look_up_truth.py points.csv demo/plots.geojson checked.csv
"""

import argparse
import csv
import json
from pathlib import Path

from shapely.geometry import Point, shape

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("points", type=Path, help="the CSV that assess --draw wrote")
parser.add_argument("plots", type=Path, help="GeoJSON polygons, in longitude and latitude")
parser.add_argument("out", type=Path, help="a new CSV")
parser.add_argument("--field", default="crop", help="the attribute with a polygon's class")
arguments = parser.parse_args()

plots = [
    (shape(feature["geometry"]), feature["properties"][arguments.field])
    for feature in json.loads(arguments.plots.read_bytes())["features"]
]
with arguments.points.open(newline="") as file:
    rows = list(csv.DictReader(file))
for row in rows:
    place = Point(float(row["longitude"]), float(row["latitude"]))
    row["truth"] = next((name for outline, name in plots if outline.contains(place)), "")
with arguments.out.open("x", newline="", encoding="utf-8") as file:
    writer = csv.DictWriter(file, list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
