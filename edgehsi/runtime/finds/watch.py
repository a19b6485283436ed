"""What a flight watches for. `stream` and `doctor` both check it here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from edgehsi.alarms.kinds import AlarmKind
from edgehsi.errors import InputError, listing, suggest
from edgehsi.formats.artefacts.bundle import Bundle
from edgehsi.formats.artefacts.manifest import Manifest
from edgehsi.formats.classes import MAX_CLASS_ID
from edgehsi.geo.geometry.camera import CameraModel
from edgehsi.runtime.classifier.rows import Classified
from edgehsi.runtime.profile import FindSettings

if TYPE_CHECKING:
    from edgehsi.geo.geometry.map_grid import MapGrid

_LEAST_PIXELS = 4  # fewer are usually a classifier's speckle

UNKNOWN = "unknown"
UNKNOWN_ID = MAX_CLASS_ID + 1  # the map's 0 will not do, since bad pixels have it too


@dataclass(frozen=True)
class Watch:
    """The classes to report, and what makes an object of one a find.

    Attributes:
        names: Of the watched classes, by id.
        camera: Its geometry, if the profile gives it and there will be poses.
        grid: The source's, if it is on a map grid already.
    """

    names: dict[int, str]
    min_pixels: int
    min_confidence: float
    max_novelty: float = 1.0
    camera: CameraModel | None = None
    grid: "MapGrid | None" = None

    def pixels(self, rows: Classified) -> tuple[np.ndarray, np.ndarray]:
        """(lines, samples) ids and confidences. An unknown pixel's is 0.5 at the threshold."""
        if UNKNOWN_ID not in self.names or not rows.unknown_pixels.any():
            return rows.labels, rows.confidence
        unknown = np.flatnonzero(rows.novelty > self.max_novelty)
        ids = rows.labels.astype(np.int32, order="C")
        confidence = rows.confidence.copy()
        novelty = rows.novelty.take(unknown)
        ids.ravel()[unknown] = UNKNOWN_ID
        confidence.ravel()[unknown] = novelty / (novelty + self.max_novelty)
        return ids, confidence

    def __str__(self) -> str:
        return (
            f"Watching for {listing(self.names.values())}: {self.min_pixels} pixels or more, at a "
            f"confidence of {self.min_confidence:g} or more, "
            f"{'with' if self.camera or self.grid else 'without'} places."
        )


def read_watch(
    settings: FindSettings, bundle: Bundle, samples: int, max_novelty: float, has_poses: bool
) -> Watch | None:
    """The profile's watch, checked against the bundle and the camera."""
    if not settings.watch:
        return None
    manifest = bundle.manifest
    choices = {each.id: each.name for each in manifest.classes}
    if UNKNOWN not in map(str.casefold, choices.values()):
        choices[UNKNOWN_ID] = UNKNOWN
    texts = [settings.watch] if isinstance(settings.watch, str) else settings.watch
    names = _chosen(texts, choices)
    if UNKNOWN_ID in names and not manifest.novelty:
        raise InputError(
            f"{bundle.path}: has no novelty, so no pixel is ever 'unknown'. Watch one of: "
            f"{listing(each.name for each in manifest.classes)}."
        )
    if UNKNOWN_ID in names and np.isinf(max_novelty):
        raise InputError(
            "with 'max_novelty' at inf no pixel is 'unknown'. Lower it, to watch that."
        )
    if manifest.detector:
        _warn_of_unwatched_targets(manifest, names)
    camera = None
    if settings.fov or settings.view_angles:
        camera = CameraModel(samples, settings.geometry())
    elif has_poses:
        AlarmKind.NO_GEOMETRY.report(
            "finds will have no place, and may be announced again on each pass. Give the camera's "
            "'fov' or 'view_angles' in the profile."
        )
    judged = manifest.detector and manifest.detector.judges_specks
    least_pixels = settings.find_pixels or (1 if judged else _LEAST_PIXELS)
    limits = least_pixels, settings.find_confidence, max_novelty
    return Watch(names, *limits, camera if has_poses else None)


def _warn_of_unwatched_targets(manifest: Manifest, watched: dict[int, str]) -> None:
    """Whoever watches for anomalies expects to hear of everything that is strange."""
    _, anomaly, *targets = manifest.classes
    left_out = [target.name for target in targets if target.id not in watched]
    if anomaly.id in watched and left_out:
        AlarmKind.TARGETS_UNWATCHED.report(
            f"an object that matches a target is no '{anomaly.name}', so it will not be announced. "
            f"Add to 'watch': {listing(left_out)}."
        )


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
