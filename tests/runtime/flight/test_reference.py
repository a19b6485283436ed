"""`edgehsi reference`."""

import numpy as np
import pytest

from tests.support.scenes import BANDS, WAVELENGTHS, read_gdal, read_map, write_envi

ACROSS, ALONG = np.linspace(-1, 1, 40)[:, None], np.linspace(0, 1, 30)[:, None, None]
SUN = 3000 * np.exp(-(((WAVELENGTHS - 600) / 250) ** 2)) * (1 - 0.25 * ACROSS**2)


@pytest.fixture
def take(cli, tmp_path):
    def run(name, level, *flags):
        noise = np.random.default_rng(0).normal(0, 4, (30, 40, BANDS))
        run.cube = (level + noise).clip(0, 4095).astype(np.uint16)
        source = write_envi(tmp_path / "in.hdr", run.cube, wavelengths=WAVELENGTHS)
        more = ("--saturation", 4095, "--lines", 30, *flags)
        return cli.json("reference", source, "--out", tmp_path / f"{name}.hdr", *more)

    return run


@pytest.mark.parametrize(
    ("name", "level", "found"),
    [
        ("white", SUN, set()),
        ("white", 1.6 * SUN, {"saturated"}),
        ("white", 0.1 * SUN, {"too_dim"}),
        ("white", SUN * np.where(ACROSS > 0.4, 0.3, 1), {"uneven"}),
        ("white", SUN * (1 - 0.3 * ALONG), {"uneven"}),
        ("dark", 100, set()),
        ("dark", 1500, {"too_bright"}),
        ("dark", 250 + 150 * ACROSS, {"uneven"}),
    ],
)
def test_it_is_the_mean_and_its_faults_are_named(name, level, found, take, cli, tmp_path):
    result = take(name, level)
    assert {k for k in ("saturated", "too_dim", "too_bright", "uneven") if result[k]} == found
    assert result["ok"] == (not found) == ("warning" not in cli.err)
    assert np.allclose(read_gdal(tmp_path / f"{name}.hdr"), take.cube.mean(axis=0))


def test_a_flight_takes_it_as_it_would_the_lines(take, cli, bundle, scene, tmp_path):
    take("dark", 100)
    for name in ("dark", "in"):
        flags = ("--dark", tmp_path / f"{name}.hdr", "--out", tmp_path / f"by_{name}.hdr")
        cli("stream", bundle, scene.cube, *flags)
    scores = (read_map(tmp_path / f"by_{name}_confidence.hdr") for name in ("dark", "in"))
    assert np.allclose(*scores, 0, 1e-3)


def test_nothing_is_replaced_unasked(take, cli, tmp_path):
    take("dark", 100)
    source, before = tmp_path / "in.hdr", (tmp_path / "dark.img").read_bytes()
    assert "--force" in cli.refuses("reference", source, "--out", tmp_path / "dark.hdr")
    assert "--kind" in cli.refuses("reference", source, "--out", tmp_path / "x.hdr")
    flags = ("--kind", "dark", "--force")
    assert "is an input" in cli.refuses("reference", source, "--out", source, *flags)
    assert (tmp_path / "dark.img").read_bytes() == before
    assert take("dark", 200, "--force")["level"] > 190
