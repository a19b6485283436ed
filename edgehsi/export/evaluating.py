"""`evaluate`, for the command and for programs. It loads torch only for a run."""

from pathlib import Path
from typing import Any

from edgehsi.errors import InputError, suggest
from edgehsi.evaluation.scoring import REPORT, Evaluation, EvaluationData, evaluate_bundle
from edgehsi.extras import explaining_missing_extras
from edgehsi.files.records import with_keys
from edgehsi.files.safe_writing import check_folder
from edgehsi.formats.artefacts.bundle import MANIFEST
from edgehsi.runtime.profile import FlightProfile, read_profile

_KEYS = ("correction", "reading", "backend", "precision", "max_novelty", "block", "threads")


def evaluate(
    run_or_bundle: Path | str,
    cube: Path | str,
    labels: Path | str,
    *,
    out: Path | str | None = None,
    robustness: bool = False,
    model: str | None = None,
    config: Path | str | FlightProfile | None = None,
    force: bool = False,
    **keys: Any,
) -> Evaluation:
    """Score a run or a bundle on a labelled cube. The arguments are those of `edgehsi eval`.

    Args:
        out: A folder for the pictures.
        robustness: Also score it with the angle, the light and the noise varied.
        model: A run's `package.module:Class` again, if it is the user's own.
        config: A flight profile's file. The cube is read and corrected as that flight would be.
        keys: Keys of that file, which override it: `correction`, `reading`, `backend`,
            `precision` and `max_novelty`.

    Returns:
        Its `scores` have `oa`, `aa`, `kappa`, `per_class` and `confusion`.
    """
    if unused := sorted(set(keys) - set(_KEYS)):
        raise InputError(f"evaluate: makes no use of '{unused[0]}'. {suggest(unused[0], _KEYS)}")
    folder = Path(run_or_bundle)
    profile = with_keys(read_profile(config), keys, "evaluate")
    pictures = Path(out) if out else None
    if pictures:
        check_folder(pictures, REPORT, force, (folder, cube, labels, config))
    data = EvaluationData(Path(cube), Path(labels), profile, robustness, pictures, force)
    with explaining_missing_extras():
        if (folder / MANIFEST).exists():
            return evaluate_bundle(folder, data)
        from edgehsi.export.run_scoring import score_run

        return score_run(folder, data, model)
