"""Scoring a run: in torch, or on a long flight through a bundle that is then thrown away."""

from pathlib import Path
from tempfile import TemporaryDirectory

from edgehsi.errors import InputError
from edgehsi.evaluation.predict import bundle_predictor
from edgehsi.evaluation.scoring import Evaluation, EvaluationData, evaluate
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.runtime.backends.choice import BackendChoice
from edgehsi.training.loop import choose_device
from edgehsi.training.run import open_run

# In a larger cube, linenet's kernel saves more time than the export takes. Another network keeps
# to torch, which may have a GPU, and which runs a slow head on the labelled pixels alone.
_MOST_PIXELS_IN_TORCH = 2**20


def score_run(path: Path, data: EvaluationData, model: str | None = None) -> Evaluation:
    """Score a stored run. `model` names the user's own class again, if it has one."""
    run = open_run(path)
    if (precision := data.profile.precision) not in (None, "fp32"):
        raise InputError(f"{path}: is a run, which has no {precision} graph. Export it.")
    cube = data.opened_cube
    if run.record.model != "linenet" or cube.lines * cube.samples <= _MOST_PIXELS_IN_TORCH:
        return evaluate(run.predictor(choose_device("auto"), model), data, run.split_of)
    from edgehsi.export.bundling import write_bundle  # only this needs onnx

    with TemporaryDirectory() as scratch:
        write_bundle(path, bundle := Path(scratch, "bundle"), model, force=False)
        choice = BackendChoice(block=data.profile.block, threads=data.profile.threads)
        with bundle_predictor(open_bundle(bundle), choice) as predictor:
            return evaluate(predictor, data, run.split_of)
