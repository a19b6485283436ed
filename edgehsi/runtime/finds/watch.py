"""What a flight watches for. `stream` and `doctor` both check it here."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgehsi.errors import InputError, listing, suggest
from edgehsi.events import EventKind, Severity
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.classes import MAX_CLASS_ID
from edgehsi.geo.geometry.camera import CameraModel
from edgehsi.runtime.classifier.rows import Classified
from edgehsi.runtime.profile import FlightProfile

UNKNOWN = "unknown"
UNKNOWN_ID = MAX_CLASS_ID + 1  # the map's 0 will not do, since bad pixels have it too


class FindEvent(EventKind):
    """What can go wrong with finds. None of it harms the map."""

    NO_GEOMETRY = Severity.WARNING, "Finds will have no place. Set fov"
    NOT_PLACED = Severity.WARNING, "A find has no place. Read the log"
    ODD_GROUND = Severity.WARNING, "Finds may be misplaced. Check ground"
    ONE_SAMPLE = Severity.WARNING, "Finds repeat in a stripe. Dust on slit?"
    TOO_MANY = Severity.WARNING, "Too many finds. Only the best are kept"
    BEHIND = Severity.WARNING, "Finds skip some lines. The map goes on"
    NOT_SAVED = Severity.WARNING, "Finds are not saved. Check the disk"
    STOPPED = Severity.WARNING, "Finds stopped. The map goes on"


@dataclass(frozen=True)
class Watch:
    """The classes to report, and what makes an object of one a find.

    Attributes:
        names: Of the watched classes, by id.
        camera: Its geometry, if the profile gives it and there will be poses.
    """

    names: dict[int, str]
    min_pixels: int
    min_confidence: float
    max_novelty: float = 1.0
    camera: CameraModel | None = None

    def pixels(self, rows: Classified) -> tuple[np.ndarray, np.ndarray]:
        """(lines, samples) ids and confidences. An unknown pixel's is 0.5 at the threshold."""
        if UNKNOWN_ID not in self.names or not rows.unknown_pixels.any():
            return rows.labels, rows.confidence
        unknown = np.flatnonzero(rows.novelty > self.max_novelty)
        ids, confidence = rows.labels.astype(np.int32, order="C"), rows.confidence.copy()
        novelty = rows.novelty.take(unknown)
        ids.ravel()[unknown] = UNKNOWN_ID
        confidence.ravel()[unknown] = novelty / (novelty + self.max_novelty)
        return ids, confidence

    def __str__(self) -> str:
        return (
            f"Watching for {listing(self.names.values())}: {self.min_pixels} pixels or more, at a "
            f"confidence of {self.min_confidence:g} or more, "
            f"{'with' if self.camera else 'without'} places."
        )


def read_watch(profile: FlightProfile, manifest: Manifest, samples: int) -> Watch | None:
    """The profile's watch, checked against the bundle and the camera."""
    if not profile.watch:
        return None
    choices = {each.id: each.name for each in manifest.classes}
    if UNKNOWN not in map(str.casefold, choices.values()):
        choices[UNKNOWN_ID] = UNKNOWN
    names = _chosen([profile.watch] if isinstance(profile.watch, str) else profile.watch, choices)
    if UNKNOWN_ID in names and not manifest.novelty:
        raise InputError(
            f"{profile.bundle}: has no novelty, so no pixel is ever 'unknown'. Watch one of: "
            f"{listing(each.name for each in manifest.classes)}."
        )
    if UNKNOWN_ID in names and np.isinf(profile.max_novelty):
        raise InputError(
            "with 'max_novelty' at inf no pixel is 'unknown'. Lower it, to watch that."
        )
    camera = None
    if profile.fov or profile.view_angles:
        camera = CameraModel(samples, profile.geometry())
    elif profile.mavlink:
        FindEvent.NO_GEOMETRY.report(
            "finds will have no place, and may be announced again on each leg. Give the camera's "
            "'fov' or 'view_angles' in the profile."
        )
    limits = profile.find_pixels, profile.find_confidence, profile.max_novelty
    return Watch(names, *limits, camera if profile.mavlink else None)


def _chosen(texts: Sequence[str], choices: dict[int, str]) -> dict[int, str]:
    """Each text is a name in any case, or an id, or several with commas between."""

    def named(word: str) -> dict[int, str]:
        word = word.strip().casefold()
        by_name = {n: name for n, name in choices.items() if name.casefold() == word}
        return by_name or {n: name for n, name in choices.items() if str(n) == word}

    chosen: dict[int, str] = {}
    for text in texts:
        for word in [text] if named(text) else text.strip(", ").split(","):
            if not named(word):
                remedy = suggest(word.strip(), map(str.casefold, choices.values()))
                raise InputError(f"'watch': the bundle has no class '{word.strip()}'. {remedy}")
            chosen |= named(word)
    return chosen
