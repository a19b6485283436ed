"""The tables in docs/finds.md: a simulated search, and the CPU that `--watch` costs."""

import argparse
import json
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from camera import Camera, cached, repeated, start
from live import RATE, load
from programs import Program
from study import print_table

import edgehsi
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.runtime.flight.flight import Flight
from edgehsi.runtime.profile import FlightProfile

sys.path.append(str(Path(__file__).parent.parent))

from tests.conftest import QUICK
from tests.support import scenes, searches
from tests.support.autopilot import Autopilot, on_loopback

WATCHES = {"A rare class": "7", "The commonest class": "11"}  # of Indian Pines


def search_bundle(folder: Path) -> Path:
    if not (bundle := folder / "search-bundle").exists():
        (cube, truth) = scenes.fields()
        recipe = folder / "search.yaml"
        names = ", ".join(scenes.NAMES.get(n, "-") for n in range(12))
        labels = scenes.write_envi(
            folder / "search-labels.hdr", truth, extra=f"class names = {{{names}}}"
        )
        recipe.write_text(QUICK["linenet"])
        header = scenes.write_envi(folder / "search.hdr", cube)
        run = folder / "search-run"
        edgehsi.train(header, labels, out=run, split="random", config=recipe)
        edgehsi.export(run, bundle)
    return bundle


def search(bundle: Path, scratch: Path, numbered_legs: bool) -> list[str]:
    (folder := scratch / f"search-{numbered_legs}").mkdir()
    with searches.search_flight(folder, numbered_legs) as flight:
        summary = json.loads(start("stream", bundle, *flight.arguments).communicate()[0])
    starts = {Path(leg["map"]).name: leg["first_line"] for leg in summary.get("legs", ())}
    finds = {find["number"]: find for find in summary["finds"]}
    lookahead = open_bundle(bundle).manifest.lookahead_lines
    seen = []
    errors = []
    delays = []
    for moment, text in flight.told:
        words = text.split()
        index, pixels = searches.nearest_planted(*map(float, words[-1].split(",")))
        find = finds[int(words[1][1:])]
        seen.append(index)
        errors.append(pixels)
        delays.append(
            moment - flight.sent[starts.get(find["map"], 0) + find["lines"][1] + lookahead]
        )
    once = sum(seen.count(index) == 1 for index in range(len(searches.PLANTED)))
    return [
        "Numbered legs" if numbered_legs else "One map",
        f"{once} of {len(searches.PLANTED)}",
        f"{max(errors):.2f}",
        f"{statistics.median(delays):.2f}",
        f"{max(delays):.2f}",
    ]


def costs(camera: Camera, rounds: int) -> Iterator[list[str]]:
    bundle = camera.bundle("linenet")
    every = ",".join(["unknown", *(str(c.id) for c in open_bundle(bundle).manifest.classes)])
    watches = {**WATCHES, "Every class, and `unknown`": every}
    flight = repeated(cached(camera.flight(1450)), 10)
    profile = FlightProfile(
        bundle, str(flight), camera.scratch / "map.hdr", correction=camera.references()
    )

    def recorded(watch: str | None) -> float:
        began = time.process_time()
        Flight(config=replace(profile, watch=watch), force=True).run()
        return time.process_time() - began

    def live(watch: str | None) -> float:
        with on_loopback(Autopilot()) as address:
            flags = ("--mavlink", address, "--mavlink-pose-rate", 50, "--fov", 38)
            return load(Program(camera, bundle), *flags, *(("--watch", watch) if watch else ()))

    columns = []
    for measure, times in ((live, rounds), (recorded, 3 * rounds)):
        used = np.array([[measure(w) for w in (None, *watches.values())] for _ in range(times)])
        columns.append(np.median(used[:, 1:] / used[:, :1], axis=0) - 1)
    for name, *extra in zip(watches, *columns, strict=True):
        yield [name, *(f"{each:+.1%}" for each in extra)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="models here are reused")
    parser.add_argument("--rounds", type=int, default=2, help="of the CPU table; 0 leaves it out")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out) as scratch:
        rows = [search(search_bundle(given.out), Path(scratch), legs) for legs in (False, True)]
        header = ("Flight", "Announced once", "Worst error, pixels", "Usual delay, s", "Longest")
        print_table(header, rows)
        if given.rounds:
            kinds = f"Live at {RATE} lines/s, with poses", "A recording at full speed"
            print_table(("Watching", *kinds), costs(Camera(given.out, Path(scratch)), given.rounds))


if __name__ == "__main__":
    main()
