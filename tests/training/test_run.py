"""A run's network is the one that was trained, whatever happens to its recipe."""

import json
import shutil

import pytest
import yaml

from edgehsi import InputError
from edgehsi.training.run import open_run


@pytest.fixture
def run(trained, tmp_path):
    return shutil.copytree(trained("linenet").run, tmp_path / "run")


def edit(run, network=(), **settings):
    recipe = yaml.safe_load((run / "recipe.yaml").read_text()) | settings
    recipe["network"].update(network)
    (run / "recipe.yaml").write_text(yaml.safe_dump(recipe))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"network": {"vote_radius": 1}}, "'network.vote_radius' is 1, .* trained with 3"),
        ({"network": {"dilations": [1, 2, 3]}}, r"'network.dilations' is \[1, 2, 3\]"),
        ({"relight": False}, "'relight' is false"),
        ({"model": "ssfan"}, "'model' is \"ssfan\""),
    ],
)
def test_an_edited_design_is_refused(run, change, named):
    edit(run, **change)
    with pytest.raises(InputError, match=named):
        open_run(run).load_model()


def test_every_command_refuses_it(run, scene, cli, tmp_path):
    edit(run, {"vote_radius": 1})
    for command in (
        ("export", run, "--out", tmp_path / "bundle"),
        ("eval", run, scene.cube, scene.labels),
        ("distill", run, scene.cube, "--out", tmp_path / "student"),
    ):
        assert "recipe.yaml: has been edited" in cli.refuses(*command)
    assert not (tmp_path / "bundle").exists()


def test_editing_the_record_to_match_is_noticed(run):
    edit(run, {"vote_radius": 1})
    record = json.loads((run / "run.json").read_text())
    record["design"]["network.vote_radius"] = 1
    (run / "run.json").write_text(json.dumps(record))
    with pytest.raises(InputError, match="checksum"):
        open_run(run)


def test_other_settings_may_be_edited(run):
    reach = open_run(run).load_model().network.reach
    edit(run, epochs=99, seed=7)
    assert open_run(run).load_model().network.reach == reach
