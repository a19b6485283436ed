import fcntl
import json
import logging
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import hypothesis
import numpy as np
import pytest
from matplotlib.figure import Figure

import edgehsi
from edgehsi.alarms.board import SHORT_LENGTH
from edgehsi.cli.app import app
from tests.support import scenes

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
MODELS = ("linenet", "ssarin", "ssarin-line", "ssfan", "dessa", "acas2f2n")
_BRIEFLY = "epochs: 5\nbatch_size: 16\nlearning_rate: 0.01\nschedule: one_cycle\nkeep: last\n"
# With every choice made, linenet has nothing to search, and has all its stages.
USUAL_DESIGN = """network:
  {dilations: [1, 2, 4], vote_radius: 3, hidden: [64, 32], shrinkage: 1, noise_weight: 3}
"""
QUICK = {
    "linenet": f"epochs: 6\n{USUAL_DESIGN}",
    "ssarin": _BRIEFLY + "components: 6\nnetwork: {width: 0.03, patch: 5}",
    "ssarin-line": _BRIEFLY + "network: {rings: [1, 2, 4], width: 16}",
    "ssfan": _BRIEFLY + "components: 6\nnetwork: {patch: 9}",
    "dessa": _BRIEFLY.replace("epochs: 5", "epochs: 12") + "train_fraction: 0.15",
    "acas2f2n": _BRIEFLY + "train_fraction: 0.2\nnetwork: {patch: 5}",
}


@pytest.fixture(autouse=True)
def events(caplog):
    """The alarms and notices that any board tells in a test. Each must fit the pilot's screen."""
    told, handler, logger = [], logging.Handler(), logging.getLogger("edgehsi.alarms")
    handler.emit = lambda record: told.append(record.alarm)
    caplog.set_level("INFO", "edgehsi")
    logger.addHandler(handler)
    yield told
    logger.removeHandler(handler)
    assert not [alarm.short for alarm in told if len(alarm.short) > SHORT_LENGTH]


_RENDER = Figure.savefig


@pytest.fixture(scope="session", autouse=True)
def _figures_are_made_and_not_rendered():
    """Rendering its three figures takes longer than a small training does."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda _, path, **__: Path(path).touch())
        yield


@pytest.fixture
def rendered_figures(monkeypatch):
    """For a test that looks at the pictures of `train` or `eval`."""
    monkeypatch.setattr(Figure, "savefig", _RENDER)


@pytest.fixture(scope="session")
def scene(made_once):
    """A labelled flight on disk, and its arrays."""
    cube, truth = scenes.fields()
    folder, _ = made_once("scene", scenes.write_labelled_fields)
    return SimpleNamespace(
        array=cube,
        truth=truth,
        cube=folder / "cube.hdr",
        labels=folder / "labels.hdr",
    )


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Gives a named folder and what `make` returned on filling it, in the first worker to ask."""
    base = tmp_path_factory.getbasetemp()
    shared = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "shared"
    shared.mkdir(exist_ok=True)

    def get(name, make):
        folder, result = shared / name, shared / f"{name}.json"
        with (shared / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not result.exists():
                shutil.rmtree(folder, ignore_errors=True)  # what a failed attempt left
                folder.mkdir()
                result.write_text(json.dumps(make(folder)))
        return folder, json.loads(result.read_text())

    return get


@pytest.fixture(scope="session")
def trained(scene, made_once):
    """Gives a model's run and bundle, made once. Tests must not change them."""

    def get(model):
        def make(folder):
            (folder / "recipe.yaml").write_text(QUICK[model])
            settings = {"model": model, "split": "random", "config": folder / "recipe.yaml"}
            metrics = edgehsi.train(scene.cube, scene.labels, out=folder / "run", **settings)
            edgehsi.export(folder / "run", folder / "bundle")
            return metrics

        folder, metrics = made_once(model, make)
        return SimpleNamespace(run=folder / "run", bundle=folder / "bundle", metrics=metrics)

    return get


@pytest.fixture(scope="session")
def calibrated(trained, scene, made_once):
    """Gives a model's bundle with its FP16 and INT8 graphs, and the report."""

    def get(model):
        def make(folder):
            bundle = shutil.copytree(trained(model).bundle, folder / "b")
            return edgehsi.calibrate(bundle, scene.cube, scene.labels)

        folder, report = made_once(f"{model}-calibrated", make)
        return SimpleNamespace(bundle=folder / "b", report=report)

    return get


@pytest.fixture(scope="session")
def bundle(trained):
    return trained("linenet").bundle


@pytest.fixture
def own_bundle(bundle, tmp_path):
    """A copy that the test may change."""
    return shutil.copytree(bundle, tmp_path / "bundle")


@pytest.fixture(scope="session")
def classify(bundle):
    """Gives the map of an array, through the Python API."""

    def run(cube, **options):
        with edgehsi.StreamClassifier(bundle, **options) as classifier:
            return np.concatenate([classifier.push(cube).labels, classifier.flush().labels])

    return run


class Cli:
    """Runs a command in this process. A traceback fails the test.

    It keeps the last command's `out`, `err` and `status`, and the names of its `alarms`.
    """

    def __init__(self, capsys, events):
        self._capsys = capsys
        self._events = events

    def __call__(self, *arguments, status=0):
        self._capsys.readouterr()
        told_before = len(self._events)
        with pytest.raises(SystemExit) as ending:
            app(list(map(str, arguments)), prog_name="edgehsi")
        self.out, self.err = self._capsys.readouterr()
        self.alarms = [alarm.name for alarm in self._events[told_before:]]
        assert status is None or ending.value.code == status, self.err
        self.status = ending.value.code
        return self.out

    def json(self, *arguments, status=0):
        return json.loads(self(*arguments, "--json", status=status))

    def refuses(self, *arguments, status=2):
        """The one error message that the command gives."""
        self(*arguments, status=status)
        assert self.err.count("error: ") == 1
        return self.err[self.err.index("error: ") :]


@pytest.fixture
def cli(capsys, events):
    return Cli(capsys, events)


def folder_named_by(variable):
    if not (folder := os.environ.get(variable)):
        pytest.skip(f"{variable} is not set: see CONTRIBUTING.md")
    return Path(folder).absolute()


@pytest.fixture(scope="session")
def samples():
    """The folder of real files."""
    return folder_named_by("EDGEHSI_SAMPLES")
