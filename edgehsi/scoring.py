"""`eval` on what is stored. A bundle is scored without torch."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from edgehsi.errors import InputError
from edgehsi.evaluation.predict import bundle_subject
from edgehsi.evaluation.workflow import REPORT, evaluate
from edgehsi.formats.atomic import check_folder
from edgehsi.formats.bundle import MANIFEST, open_bundle
from edgehsi.formats.labels import read_labels
from edgehsi.formats.readers import open_raster
from edgehsi.runtime.profile import FlightProfile
from edgehsi.runtime.scene import Scene


def score_stored(
    path: Path,
    cube: Path,
    labels: Path,
    profile: FlightProfile,
    *,
    model: str | None = None,
    robust: bool = False,
    out: Path | None = None,
    force: bool = False,
) -> dict[str, Any]:
    """Score a run or a bundle, reading and correcting the cube as a flight with `profile` would."""
    if out:
        check_folder(out, REPORT, force)
    with ExitStack() as stack:
        run = None
        if (path / MANIFEST).exists():
            choice = profile.choice()
            if choice.backend == "auto":  # a score should not depend on which engines are built
                choice = replace(choice, backend="onnxruntime")
            subject = stack.enter_context(bundle_subject(open_bundle(path), choice))
        else:
            from edgehsi.training.loop import choose_device
            from edgehsi.training.run import as_subject, open_run

            run = open_run(path)
            if profile.precision not in (None, "fp32"):
                raise InputError(
                    f"{path}: is a run, which has no {profile.precision} graph. Export it."
                )
            subject = as_subject(
                run.load_model(model), run.record.input, run.record.classes, choose_device("auto")
            )
        scene = Scene(open_raster(cube, profile.reading), profile.correction, subject.spec)
        truth = read_labels(labels, scene.cube, profile.reading, subject.classes)
        split = run.split_of(scene) if run else None
        return evaluate(subject, scene, truth, split=split, robust=robust, out=out, force=force)
