"""The demo, and the tutorial that goes on from its files. One file, so that the demo runs once."""

import json
import re
import runpy
import shlex
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
import yaml

from tests.conftest import ROOT
from tests.support.programs import running
from tests.support.scenes import read_gdal, read_map

PAGE = (ROOT / "docs/tutorial.md").read_text()
# The page's rehearsal is slow enough for a person to watch. The last --rate given wins.
FASTER = ("--rate", 200)
# The page gives no figure of its second training.
SHORTER = ("--epochs", 1)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("checkout") / "demo"
    with running("demo", "--out", out, "--json") as process:
        printed, messages = process.communicate()
    assert process.returncode == 0, messages.decode()
    return out, json.loads(printed)


def test_the_demo_on_indian_pines(demo, cli):
    out, result = demo
    assert (result["split"], result["lines_classified"], result["precisions"]) == (
        "blocks",
        145,
        ["fp16", "int16", "int8"],
    )
    assert result["random_split_oa"] > 0.975
    assert result["oa"] == pytest.approx(0.64, abs=0.025) and result["tested_classes"] == 10
    assert result["oa_interval"][0] < result["oa"] < result["oa_interval"][1]
    test = np.load(out / "run" / "split.npz")["test_0"]
    labels = read_map(out / "map.hdr")[test > 0]
    assert (labels == 0).mean() < 0.03
    assert (labels == test[test > 0]).mean() == pytest.approx(
        result["oa"], abs=(labels == 0).mean() + 1e-3
    )
    assert (out / "run" / "map.png").exists()
    assert result["agreement"] > 0.7 and read_map(Path(result["mosaic"])).astype(bool).mean() > 0.7


def test_the_demo_keeps_its_json_keys(demo):
    out, result = demo
    assert set(result) == {
        *("split", "protocol", "oa", "aa", "kappa", "random_split_oa", "precisions", "agreement"),
        *("lines_in", "lines_classified", "lines_dropped", "lines_per_second", "credit"),
        *("lines_expected", "picture", "map", "bundle", "mosaic", "mosaic_picture"),
        *("tested_classes", "fields", "oa_interval"),
    }
    assert json.loads((out / "demo.json").read_text()) == result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def fetch_when_served(address, seconds=30):
    deadline = time.monotonic() + seconds
    while True:
        try:
            with build_opener(ProxyHandler({})).open(address, timeout=seconds) as reply:
                return reply.read().decode()
        except OSError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def steps(page):
    """Each shell command's words. A YAML block is saved under the name last given before it."""
    for block in re.finditer(r"^```(\w+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        language, text = block.groups()
        if language == "yaml":
            yield ["save", re.findall(r"`(\w+\.yaml)`", page[: block.start()])[-1], text]
        else:
            yield from map(shlex.split, text.splitlines())


def test_the_tutorial_runs_and_gives_what_it_says(demo, cli, monkeypatch):
    page, results = PAGE.replace("8000", str(free_port())), {}
    monkeypatch.chdir(demo[0].parent)
    # On another CPU the search's near tie may go to less smoothing, which holds out other blocks.
    recipe = yaml.safe_load((saved := demo[0] / "run/recipe.yaml").read_text())
    recipe["network"] |= {"dilations": [1, 2, 4], "vote_radius": 3}
    saved.write_text(yaml.safe_dump(recipe))
    Path("examples").symlink_to(ROOT / "examples")
    for words in steps(page):
        match words:
            case ["make", "demo"] | [".", ".venv/bin/activate"]:
                pass  # The fixture has run the demo.
            case ["mkdir", folder]:
                Path(folder).mkdir()
            case ["cd", folder]:
                monkeypatch.chdir(folder)
            case ["save", name, text]:
                Path(name).write_text(text)
            case ["python", script, *arguments]:
                monkeypatch.setattr("sys.argv", [script, *arguments])
                runpy.run_path(script, run_name="__main__")
            case ["edgehsi", "train", *arguments] if "train" in results:
                results["train again"] = cli.json("train", *arguments, *SHORTER)
            case ["edgehsi", "stream", *arguments]:
                with ThreadPoolExecutor() as browser:
                    shown = browser.submit(fetch_when_served, re.search("<(http.*?)>", page)[1])
                    results["stream"] = cli.json("stream", *arguments, *FASTER)
                assert "<title>edgehsi</title>" in shown.result()
            case ["edgehsi", command, *arguments]:
                results[command] = cli.json(command, *arguments)
            case _:
                pytest.fail(f"the test cannot run {words}")

    assert list(results) == [
        *("info", "train", "export", "stream", "doctor", "georef"),
        *("assess", "label", "eval", "train again"),
    ]
    assert [results["info"][key] for key in ("lines", "samples", "bands")] == [145, 145, 200]
    trained = results["train"]
    accuracy = {each["name"]: each["accuracy"] for each in trained["per_class"]}
    assert trained["oa"] == pytest.approx(0.64, abs=0.025)
    assert np.ptp(trained["oa_interval"]) == pytest.approx(0.72, abs=0.05)
    assert (trained["fields"], len(trained["untested_classes"])) == (14, 6)
    assert accuracy["Woods"] > 0.95 and accuracy["Soybean-notill"] < 0.5
    assert results["stream"]["lines_classified"] == 290
    np.testing.assert_array_equal(read_gdal(Path("raw.hdr")), read_gdal(Path("../survey.hdr")))
    assert results["doctor"]["ok"] and not Path("flight.hdr").exists()
    assert results["georef"]["lines_placed"] == 290 and results["georef"]["agreement"] > 0.8

    checked, labelled, scored = results["assess"], results["label"], results["eval"]
    assert checked["random"] and checked["points"] == 50
    # Another CPU may give a slightly different mosaic, and so other points.
    assert checked["oa"]["estimate"] == pytest.approx(0.8, abs=0.1)
    assert checked["oa"]["low"] < scored["oa"] < checked["oa"]["high"]
    assert checked["oa"]["high"] - checked["oa"]["low"] == pytest.approx(0.2, abs=0.08)
    assert labelled["shapes_placed"] == labelled["shapes"] and labelled["shapes_seen_twice"]
    assert scored["oa"] == pytest.approx(0.82, abs=0.03)
    assert all(0 < each["max_novelty"] < 1 for each in scored["novelty_thresholds"])
    assert [each["name"] for each in results["train again"]["per_class"]] == sorted(accuracy)
    for name in re.findall(r"[\w-]+\.png(?=[\")])", page):
        assert (ROOT / "docs" / name).exists(), name
    for name in re.findall(r"`([\w/]+\.(?:hdr|png|csv|tif|geojson|yaml))`", page):
        assert Path(name).exists() or Path("..", name).exists(), name
