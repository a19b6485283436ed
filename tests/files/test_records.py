import configparser
import subprocess

import pytest

from edgehsi import InputError
from edgehsi.calib.profile import BoardProfile
from edgehsi.files.records import read_settings
from edgehsi.runtime.profile import read_profile
from edgehsi.training.recipe import Recipe
from tests.conftest import MODELS, ROOT


def recipe(tmp_path, text, encoding="utf-8"):
    (tmp_path / "r.yaml").write_bytes(text.encode(encoding))
    return read_settings(Recipe, tmp_path / "r.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\t\n"])
def test_as_people_save_it(tmp_path, encoding, newline):
    text = "Model: SSFAN\nlearning-rate: 1e-3\nseed: 010\nclass_names: {1: no, 2: Blé, 3: 1.50}\n"
    found = recipe(tmp_path, text.replace("\n", newline), encoding)
    assert (found.model, found.learning_rate, found.seed) == ("ssfan", 0.001, 10)
    assert found.class_names == {1: "no", 2: "Blé", 3: "1.50"}


def test_paths_are_relative_to_the_file(tmp_path):
    (tmp_path / "f.yaml").write_text(
        "source: a/cube.hdr\ncorrection: {dark: d.hdr}\nheader: /h.hdr"
    )
    profile = read_profile(tmp_path / "f.yaml")
    assert (profile.source, profile.correction.dark) == (
        str(tmp_path / "a/cube.hdr"),
        tmp_path / "d.hdr",
    )
    assert str(profile.header) == "/h.hdr"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("epocs: 3", "Did you mean 'epochs'"),
        ("correction: {whte: w}", "'correction.whte'. Did you mean 'white'"),
        ("split: blok", "Did you mean 'blocks'"),
        ("model: linnet", "Did you mean 'linenet'"),
        ("epochs: 2.5", "whole number"),
        ("epochs: 0", "1 or more"),
        ("learning_rate: nan", "a number"),
        ("epochs: 1\nepochs: 2", "line 2: 'epochs' is given twice"),
        ("flights: [{cube: c}]", r"'flights\[0\].labels' is missing"),
        ("- a list", "key: value"),
        ("a: [", "line 1"),
        ("model: !!python/name:os.system", "constructor"),
        pytest.param("a: " + "[" * 5000, "not YAML", id="deep"),
    ],
)
def test_mistakes_name_the_file_and_the_cure(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"r\.yaml.*{message}"):
        recipe(tmp_path, text)


@pytest.mark.parametrize("model", MODELS)
def test_each_models_recipe_states_its_defaults(model):
    assert (
        read_settings(Recipe, ROOT / "export" / f"{model}.yaml").resolved()
        == Recipe(model).resolved()
    )


@pytest.mark.parametrize(
    ("folder", "load"),
    [
        ("export", lambda path: read_settings(Recipe, path).resolved()),
        ("calib", lambda path: read_settings(BoardProfile, path)),
        ("runtime", read_profile),
    ],
)
def test_every_shipped_profile_loads(folder, load):
    assert len([load(path) for path in (ROOT / folder).glob("*.yaml")]) >= 3


def test_the_service_and_the_set_up_script_parse():
    unit = configparser.ConfigParser()
    unit.read(ROOT / "runtime" / "edgehsi.service")
    assert unit["Service"]["ExecStart"].endswith("--numbered")
    assert "nvpmodel.service" in unit["Unit"]["After"].split()
    assert subprocess.run(["bash", "-n", ROOT / "runtime" / "setup-jetson.sh"]).returncode == 0


def test_tabs_and_mixed_encodings(tmp_path, caplog):
    (tmp_path / "r.yaml").write_bytes("class_names:\n\t1: Blé\n".encode() + b"\t2: 5 \xb5m")
    assert read_settings(Recipe, tmp_path / "r.yaml").class_names == {1: "Blé", 2: "5 µm"}
    assert "not UTF-8" in caplog.text


def test_a_file_that_is_long_or_stands_for_too_much(tmp_path):
    with pytest.raises(InputError, match="the limit for such a file"):
        recipe(tmp_path, "bad_bands: [" + "1, " * 100_000 + "]")
    nested = "".join(f"k{n + 1}: &k{n + 1} [{f'*k{n}, ' * 9}]\n" for n in range(9))
    with pytest.raises(InputError, match="stands for over"):
        recipe(tmp_path, "k0: &k0 [1]\n" + nested)


def test_a_tab_in_an_indent_is_named(tmp_path):
    with pytest.raises(InputError, match=r"line 3.*a tab"):
        recipe(tmp_path, "network:\n  patch: 3\n\twidth: 1\n")
