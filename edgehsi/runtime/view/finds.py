"""What the page is told of finds, and of the track."""

from typing import Any

from edgehsi.formats.outputs.finds_file import best_first
from edgehsi.runtime.finds.finder import Finder
from edgehsi.runtime.finds.places import Degrees, metres_from

_MOST_LISTED = 30  # each thumbnail is sent again with every refresh, over poor Wi-Fi


def finds_state(finder: Finder) -> dict[str, Any]:
    """The best finds, the newest first. The plan is in metres east and south of the start."""
    entries = finder.register.entries.copy()
    listed = best_first(entry.find for entry in entries.values())[:_MOST_LISTED]
    best = [entries[find.number] for find in listed]
    track = [position for _, _, position in finder.track.points.copy()]

    def on_the_plan(position: Degrees) -> tuple[float, float]:
        north, east = metres_from(track[0], position)
        return round(east, 1), round(-north, 1)

    return {
        "count": len(entries),
        "track": [on_the_plan(position) for position in track],
        "listed": [
            {
                "number": entry.find.number,
                "name": entry.find.class_name,
                "pixels": entry.find.pixels,
                "confidence": entry.find.confidence,
                "line": entry.find.lines[0],
                "coordinates": entry.find.coordinates,
                "point": on_the_plan(entry.place.centre) if entry.place and track else None,
                "thumbnail": entry.thumbnail,
            }
            for entry in sorted(best, key=lambda entry: -entry.find.number)
        ],
    }
