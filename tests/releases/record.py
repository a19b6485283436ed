"""Run with a release's own code: store what it makes of a scene, and describe its public surface.

    python -m releases.record FOLDER

FOLDER holds cube.hdr, labels.hdr and a recipe for each model. The present code runs `surface` and
`commands` too, so they must use nothing but what users may.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import sys
from pathlib import Path

import numpy as np

import edgehsi
from edgehsi.cli.app import COMMANDS, app

from . import flight


def call(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        try:
            app(list(map(str, arguments)), prog_name="edgehsi")
        except SystemExit as ending:
            assert not ending.code, arguments
    return out.getvalue()


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in found]


def surface():
    """Each public callable's parameters, and each command's flags."""
    calls = {}
    for name in edgehsi.__all__:
        thing = getattr(edgehsi, name)
        if inspect.isclass(thing) and issubclass(thing, Exception):
            calls[name] = []
            continue
        calls[name] = parameters(thing)
        if inspect.isclass(thing) and not dataclasses.is_dataclass(thing):
            for method, function in inspect.getmembers(thing, inspect.isfunction):
                if not method.startswith("_"):
                    calls[f"{name}.{method}"] = parameters(function)
    flags = {name: re.findall(r"^  (--[a-z-]+)", call(name, "--help"), re.M) for name in COMMANDS}
    return {"calls": calls, "flags": flags}


def keys(value, prefix=""):
    """The path of every key in some JSON."""
    if isinstance(value, list):
        return {path for item in value for path in keys(item, prefix)}
    if isinstance(value, dict):
        inner = (keys(item, f"{prefix}{key}/") for key, item in value.items())
        return {prefix + key for key in value}.union(*inner)
    return set()


def commands(scene, out):
    """The JSON keys of each command, as it takes a linenet from the labels to a map."""
    cube = scene / "cube.hdr"
    labels = scene / "labels.hdr"
    run = out / "run"
    bundle = out / "bundle"
    recipe = ("--config", scene / "linenet.yaml")
    steps = {
        "train": ("train", cube, labels, "--out", run, "--split", "random", *recipe),
        "export": ("export", run, "--out", bundle),
        "calibrate": ("calibrate", bundle, cube, "--labels", labels),
        "stream": ("stream", bundle, cube, "--out", out / "map.hdr"),
        "eval": ("eval", run, cube, labels, "--robustness"),
        "distill": ("distill", run, cube, "--out", out / "student", "--epochs", 1),
        "bench": ("bench", bundle, "--seconds", 0.01, "--block", 1, "--rate", 1),
        "doctor": ("doctor", bundle),
        "info cube": ("info", cube, "--pixel", "0,0"),
        "info run": ("info", run),
        "info bundle": ("info", bundle),
    }
    printed = {name: call(*step, "--json") for name, step in steps.items()}
    if "georef" in COMMANDS:
        printed["stream live"] = flight.fly(call, scene, bundle, out)
        mosaic = ("--out", out / "mosaic.tif", "--vectors", out / "patches.geojson")
        printed["georef"] = call("georef", out / "live.hdr", "--fov", 20, *mosaic, "--json")
        printed["reference"] = call("reference", cube, "--out", out / "white.hdr", "--json")
    if "detector" in COMMANDS:
        printed |= search(cube, out)
    return {name: sorted(keys(json.loads(text))) for name, text in printed.items()}


def search(cube, out):
    """What a detector's commands print, as it finds an object planted in the cube."""
    planted = edgehsi.open_cube(cube).read().copy()
    planted[30:33, 14:17, ::2] += 3000
    np.save(out / "planted.npy", planted)
    flight = ("stream", out / "detector", out / "planted.npy", "--watch", "anomaly")
    return {
        "detector": call("detector", cube, "--out", out / "detector", "--json"),
        "stream finds": call(*flight, "--out", out / "search.hdr", "--json"),
        "info detector": call("info", out / "detector", "--json"),
    }


def main(scene):
    described = surface() | {"keys": commands(scene, scene / "linenet"), "code": edgehsi.__file__}
    (scene / "surface.json").write_text(json.dumps(described))
    cube, labels = scene / "cube.hdr", scene / "labels.hdr"
    for recipe in scene.glob("*.yaml"):
        if not (out := recipe.with_suffix("")).exists():
            settings = {"model": recipe.stem, "split": "random", "config": recipe}
            edgehsi.train(cube, labels, out=out / "run", **settings)
            edgehsi.export(out / "run", out / "bundle")
            call("stream", out / "bundle", cube, "--out", out / "map.hdr")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
