"""The table in docs/precision.md: accuracy, size and CPU speed of each model at each precision."""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from papers import PAPERS
from study import Study, print_table

import edgehsi
from edgehsi.bench.survey import survey
from edgehsi.evaluation.scoring import EvaluationData, evaluate_bundle
from edgehsi.formats.artefacts.bundle import open_bundle
from edgehsi.runtime.profile import FlightProfile


def rows(study: Study, recipe: str, scratch: Path) -> Iterator[list[str]]:
    """Calibration and its gate get no labels: the test labels only score."""
    changes: dict[str, Any] = (
        {"validation_fraction": PAPERS[recipe].validation_fraction} if recipe in PAPERS else {}
    )
    run, path = study.run(recipe, 0, **changes)[0], scratch / recipe
    with np.load(run / "split.npz") as split:
        np.save(scratch / "test.npy", split["test_0"])
    edgehsi.export(run, path)
    edgehsi.calibrate(path, study.cube)
    bundle = open_bundle(path)
    for result in survey(bundle, 640, [16], 1.0, None).results:
        if result.backend != "onnxruntime":
            continue
        graph = bundle.graph(result.precision, "onnxruntime")
        profile = FlightProfile(precision=graph.precision)
        oa = evaluate_bundle(
            path, EvaluationData(study.cube, scratch / "test.npy", profile)
        ).scores.oa
        layers = ""
        if graph.gate and graph.precision == "int8":
            reduced = len(graph.gate.reduced_layers)
            layers = f"{reduced} of {reduced + len(graph.gate.float_layers)}"
        kilobytes = (path / graph.file.name).stat().st_size / 1000
        yield [
            f"`{recipe}`",
            graph.precision,
            f"{100 * oa:.2f}",
            f"{kilobytes:,.0f}",
            f"{result.pixels_per_second:,.0f}",
            layers,
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="runs here are reused")
    parser.add_argument("--models", nargs="+", default=["linenet", "ssfan", "dessa"])
    given = parser.parse_args()
    study = Study(given.out)
    with tempfile.TemporaryDirectory() as scratch:
        table = (row for recipe in given.models for row in rows(study, recipe, Path(scratch)))
        print_table(("Recipe", "Precision", "OA", "Graph, kB", "Pixels/s", "INT8 layers"), table)


if __name__ == "__main__":
    main()
