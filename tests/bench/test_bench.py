import os

import numpy as np
import pytest
from PIL import Image

from edgehsi.bench.plot import free_place
from edgehsi.bench.resources import PowerReading, parse_line
from edgehsi.runtime.backends.native import library

START = "RAM 2100/7620MB (lfb 9x4MB) SWAP 0/3810MB (cached 0MB) CPU [9%@1510,4%@729,off]"
BOARDS = {
    "Orin NX": (
        "GR3D_FREQ 40%@[918] cpu@51.5C cv0@-256C tj@53.25C VDD_IN 7500mW/7000mW "
        "VDD_CPU_GPU_CV 2000mW/1900mW VDD_SOC 1500mW/1500mW",
        PowerReading(7.5, 53.25),
    ),
    "AGX Orin": (
        "GR3D_FREQ 99%@[1300,1300] CPU@60C GPU@62.5C VDD_GPU_SOC 9000mW/8000mW "
        "VDD_CPU_CV 2000mW/1000mW VIN_SYS_5V0 5000mW/5000mW VDDQ_VDD2_1V8AO 900mW/900mW",
        PowerReading(16, 62.5),
    ),
    "Xavier NX": (
        "GR3D_FREQ 0%@114 PMIC@100C GPU@35C VDD_IN 4000/3900 VDD_SOC 1000/1000",
        PowerReading(4, 35),
    ),
    "Thor": (
        "gpu@45C VDD_GPU 4000mW/3000mW/9000mW VDD_CPU_SOC_MSS 7000mW/7000mW/8000mW "
        "VIN_SYS_5V0 6000mW/6000mW/6000mW",
        PowerReading(17, 45),
    ),
    "Thor kit": (
        "VDD_GPU 4000mW/3000mW VIN_SYS_5V0 6000mW/6000mW VIN 25000mW/24000mW",
        PowerReading(25, None),
    ),
    "unknown": ("", PowerReading(None, None)),
}


@pytest.mark.parametrize("board", BOARDS)
def test_tegrastats_lines(board):
    line, expected = BOARDS[board]
    assert parse_line(f"{START} {line}") == expected


def test_every_setting_is_measured_and_the_verdict_sets_the_status(calibrated, cli, tmp_path):
    bench = (
        "bench",
        calibrated("linenet").bundle,
        "--samples",
        50,
        "--seconds",
        0.02,
        "--block",
        1,
        "--block",
        6,
    )
    report = cli.json(*bench, "--rate", 2, "--plot", tmp_path / "plot.png")
    results = report["results"]
    engines = [("native", each) for each in ("fp32", "fp16", "int16") if library.builds(each)]
    engines += [("onnxruntime", precision) for precision in ("fp32", "fp16", "int8")]
    assert [(r["backend"], r["precision"], r["block"]) for r in results] == [
        (*engine, block) for engine in engines for block in (1, 6)
    ]
    lookahead = cli.json("info", bench[1])["lookahead_lines"]
    for result in results:
        assert (result["lookahead_ms"], result["block_delay_ms"]) == (
            500 * lookahead,
            500 * (result["block"] - 1),
        )
        assert list(result["compute_ms"].values()) == sorted(result["compute_ms"].values())
        assert result["pixels_per_second"] == pytest.approx(50 * result["lines_per_second"])
    assert (report["verdict"]["keeps_up"], report["verdict"]["block"]) == (True, 1)
    assert "onnxruntime" in report["versions"]
    assert Image.open(tmp_path / "plot.png").size == (960, 600)
    assert "Does NOT keep up" in cli(*bench, "--rate", 1e8, status=1)


def test_a_plot_never_replaces_a_file_of_another_kind(own_bundle, cli):
    manifest = own_bundle / "manifest.json"
    assert "FILE.png" in cli.refuses("bench", own_bundle, "--plot", manifest, "--force")


def test_power_is_sampled_where_there_is_tegrastats(bundle, cli, tmp_path, monkeypatch):
    program = tmp_path / "tegrastats"
    program.write_text(f"#!/bin/sh\necho '{BOARDS['Orin NX'][0]}' > $4\nexec sleep 30\n")
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    result = cli.json("bench", bundle, "--block", 4, "--seconds", 0.3)["results"][0]
    assert (result["watts"], result["temperature_c"]) == (7.5, 53.25)
    assert result["joules_per_line"] == pytest.approx(7.5 / result["lines_per_second"])


def test_labels_of_points_that_coincide_do_not_overlap():
    taken = []
    for _ in range(24):
        free_place((700, 530), 20, taken)
    covered = np.zeros((600, 960), int)
    for left, top, width, height in taken:
        covered[top : top + height, left : left + width] += 1
    assert covered.max() == 1 and covered[60:540, 70:730].sum() == 24 * 20 * 15
