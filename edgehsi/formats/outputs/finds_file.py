"""A find, and `MAP_finds.geojson`, which lists those of one map."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Find:
    """An object of a watched class.

    Attributes:
        number: From 1, through all the numbered maps of one name.
        class_id: As in the map, so 0 for unknown ground.
        confidence: The mean of its pixels'.
        map: The name of the header of the map in which it was first seen.
        lines, samples: Its first and its last in that map, counted from 0.
        latitude, longitude: Of its centre, in degrees on WGS 84, if it has a place.
        sightings: How many times the camera has passed over it.
    """

    number: int
    class_name: str
    class_id: int
    pixels: int
    confidence: float
    map: str
    lines: tuple[int, int]
    samples: tuple[int, int]
    latitude: float | None
    longitude: float | None
    sightings: int

    @property
    def worth(self) -> float:
        return worth_of(self.pixels, self.confidence)

    @property
    def coordinates(self) -> str | None:
        """As a phone's map takes them, to about a tenth of a metre."""
        return None if self.latitude is None else f"{self.latitude:.6f},{self.longitude:.6f}"

    @cached_property
    def feature(self) -> str:
        """As GeoJSON. It is kept, since the file is written whole at each change."""
        point = {"type": "Point", "coordinates": [self.longitude, self.latitude]}
        return json.dumps(
            {
                "type": "Feature",
                "geometry": None if self.latitude is None else point,
                "properties": {each.name: getattr(self, each.name) for each in fields(self)},
            }
        )


def worth_of(pixels: int, confidence: float) -> float:
    """What makes one find better than another: it is larger, or surer."""
    return pixels * confidence


def best_first(finds: Iterable[Find]) -> list[Find]:
    """The best of each class, then the second best of each, and so on: none crowds out another."""
    seen = Counter[str]()
    ranked = []
    for find in sorted(finds, key=lambda find: -find.worth):
        ranked.append((seen[find.class_name], find))
        seen[find.class_name] += 1
    return [find for _, find in sorted(ranked, key=lambda pair: pair[0])]


def highest_number(path: Path) -> int:
    """Of the finds in a file. It is 0 if there are none, or if the file cannot be read."""
    try:
        features = json.loads(path.read_bytes())["features"]
        return max(int(feature["properties"]["number"]) for feature in features)
    except (OSError, ValueError, LookupError, TypeError):
        return 0


def finds_geojson(finds: Iterable[Find]) -> bytes:
    """A FeatureCollection, with a line for each find."""
    features = ",\n".join(find.feature for find in finds)
    heading = f'"type": "FeatureCollection", "format_version": {FORMAT_VERSION}'
    return f'{{{heading}, "features": [\n{features}\n]}}\n'.encode()
