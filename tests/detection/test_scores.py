"""The detector's arithmetic, and what it must not flag."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import spectral
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import edgehsi
from edgehsi.detection.bundling import DetectorRequest, write_detector
from edgehsi.runtime.backends.detector import background
from edgehsi.runtime.classifier.rows import joined
from tests.detection.conftest import JACKET, ODD, TARP, ground, stream


def plain_statistics(cube, good, bins, memory, targets=None):
    """(lines, samples, statistics), with each background worked out afresh from all its pixels.

    Without targets, it takes the anomalies out of `good` as it goes.
    """

    def binned(x):
        return np.stack([part.mean(-1) for part in np.array_split(x, bins, -1)], -1)

    def model(last):
        lines = [n for n in range(last + 1) if len(learnt[n])]
        ages = np.repeat(np.arange(len(lines))[::-1], [len(learnt[n]) for n in lines])
        pixels, weights = np.concatenate(learnt[: last + 1]), (1 - 1 / memory) ** ages
        covariance = np.cov(pixels.T, aweights=weights, bias=True)
        covariance += 1e-4 * np.diag(covariance).mean() * np.eye(bins)
        return np.average(pixels, 0, weights), np.linalg.inv(covariance)

    def distances(pixels, mean, inverse):
        return np.array([(x - mean) @ inverse @ (x - mean) for x in pixels])

    cube, learnt, found = binned(cube.astype(float)), [], []
    for line in range(len(cube)):
        pixels = cube[line, good[line]]
        if line and len(pixels) and targets is None:
            far = distances(pixels, *model(line - 1))
            usual = max(bins, sorted(far)[::-1][min(10, len(far) // 2)])
            good[line, np.flatnonzero(good[line])] = far <= 20 * usual
        learnt.append(cube[line, good[line]])
    for line, pixels in enumerate(cube):
        mean, inverse = model(min(line + 3, len(cube) - 1))
        far = distances(pixels, mean, inverse)
        if targets is None:
            found.append(np.log(1 + far)[:, None])
            continue
        filters = [inverse @ t / np.sqrt(t @ inverse @ t) for t in binned(targets) - mean]
        found.append((pixels - mean) @ np.transpose(filters) / np.sqrt((far / 32).clip(1))[:, None])
    return np.array(found)


def plain_contrast(statistics, good):
    lines, samples = np.indices(good.shape)
    contrast = np.zeros_like(statistics)
    for line, sample in np.argwhere(good):
        down, right = lines - line, samples - sample
        near = good & (abs(down) <= 7) & (abs(right) <= 7)
        sides = [near & side for side in (down < -4, down > 4, right < -4, right > 4)]
        levels = [statistics[side].mean(0) for side in sides if side.any()]
        contrast[line, sample] = statistics[line, sample] - np.max(levels, 0).clip(0)
    return contrast


def test_scores_are_those_of_a_plain_implementation(search):
    cube, good = search.array[8:36, :40].copy(), np.ones((28, 40), bool)
    good[12] = good[:, 17] = good[3:6, 20:30] = False
    cube[~good, 5] = np.nan
    anomaly = plain_statistics(np.nan_to_num(cube), usual := good.copy(), 12, 30)
    targets = plain_statistics(np.nan_to_num(cube), usual, 32, 300, np.array([TARP, JACKET]))
    expected = plain_contrast(np.dstack([anomaly, targets]), good) / [np.log(20), 3.5, 3.5]
    assert expected[..., :2].max(axis=(0, 1)).min() > 1
    found = stream(search.bundle, cube).scores.transpose(0, 2, 1)
    np.testing.assert_allclose(found, expected, atol=2e-4)


def test_with_no_fading_the_statistics_are_spectral_pythons(monkeypatch):
    monkeypatch.setattr(background, "RIDGE", 0)
    cube, target = ground(12, 200)[..., ::4].astype(float), TARP[::4]
    lines = background.moments(cube.swapaxes(1, 2), np.ones(cube.shape[:2], bool))
    learnt = background.Background(12, 10**12).learn(lines).of(slice(-1, None))
    pixels = cube.reshape(-1, 12).T
    rx, ace = spectral.rx(cube).ravel(), spectral.ace(cube, target).ravel()
    np.testing.assert_allclose(learnt.distances(pixels)[0, 0], rx, rtol=1e-3)
    matches = learnt.matches(pixels, target[:, None])[0, 0]
    np.testing.assert_allclose(matches**2, ace * np.minimum(rx, 32), rtol=2e-3, atol=1e-4)
    assert (matches * spectral.matched_filter(cube, target).ravel() > -1e-9).all()


@settings(max_examples=8)
@given(st.integers(1, 70), st.lists(st.integers(0, 60), max_size=5), st.integers(1, 50))
def test_the_block_size_and_the_pushes_change_nothing(search, block, cuts, samples):
    cube = search.array[:, :samples].copy()
    cube[20:23, ::3] = np.nan
    whole = stream(search.bundle, cube, block=64)
    cut = stream(search.bundle, *np.split(cube, sorted(cuts)), block=block)
    assert len(whole) == 60
    for name in "labels", "confidence", "scores":
        np.testing.assert_array_equal(getattr(cut, name), getattr(whole, name))


def test_objects_get_their_classes_and_confidence_follows_the_score(search):
    rows = stream(search.bundle, search.array, probabilities=True)
    np.testing.assert_array_equal(rows.labels, search.truth)
    np.testing.assert_array_equal(rows.probabilities.argmax(axis=1) + 1, rows.labels)
    assert rows.confidence[search.truth > 1].min() > 0.9
    cube = ground()
    cube[30, 10:40:10] += np.array([0.25, 0.4, 1])[:, None] * (ODD - cube[30, 10:40:10])
    faint = stream(search.bundle, cube, probabilities=True)
    assert (np.diff(faint.probabilities[30, 1, 10:40:10]) > 0.01).all()


def test_what_a_bad_pixel_holds_changes_nothing(search):
    scores = []
    for value in np.nan, 9000, 1e30:
        cube = search.array.copy()
        cube[10:50:3, 5:9, 20:] = value
        rows = stream(search.bundle, cube, correction=edgehsi.Correction(saturation=8000))
        assert not rows.labels[10:50:3, 5:9].any() and not rows.scores[10:50:3, :, 5:9].any()
        scores.append(rows.scores)
    np.testing.assert_array_equal(scores[0], scores[1])
    np.testing.assert_array_equal(scores[0], scores[2])


def _capped(lines, level=100.0, noise=3):
    def change(cube):
        cube[lines] = np.random.default_rng(1).normal(level, noise, cube[lines].shape).round()

    return change


def _shaded(slope):
    def change(cube):
        lines, samples = np.indices(cube.shape[:2])
        cube[lines > 60 + slope * (samples - 40)] *= np.linspace(0.45, 0.3, cube.shape[2])

    return change


@pytest.mark.parametrize(
    "change",
    [
        _capped(np.s_[:60]),
        _capped(np.s_[60:]),
        _capped(np.s_[60:61]),
        _capped(np.s_[50:56]),
        _capped(np.s_[:60], noise=0),
        _capped(np.s_[:], level=0, noise=0),
        *map(_shaded, (0, 0.3, 1, 5)),
    ],
)
def test_a_lens_cap_and_a_clouds_edge_raise_no_flood(search, change):
    change(cube := ground(120, 80))
    rows = stream(search.bundle, cube)
    assert np.isfinite(rows.scores).all()
    assert (rows.labels > 1).mean() < 0.003


def test_first_lines_and_gaps_raise_no_flood_and_nothing_crosses_a_gap(search):
    cube, starts = ground(120, 80), (0, 3, 8, 20, 60)
    pieces = [
        cube[a : b - 2] * (1 + a % 3) for a, b in zip(starts, (*starts[1:], 122), strict=True)
    ]
    with edgehsi.StreamClassifier(search.bundle) as classifier:
        parts = [classifier.push(piece, counter=n) for n, piece in zip(starts, pieces, strict=True)]
        rows = joined([*parts, classifier.flush()])
    assert rows.scores.shape == (120, 3, 80) and not rows.scores[58:60].any()
    assert (rows.labels > 1).mean() < 0.002
    np.testing.assert_array_equal(rows.scores[60:], stream(search.bundle, pieces[-1]).scores)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_it_leaves_the_blas_threads_as_it_found_them(search):
    with threadpool_limits(2, "blas"):
        first, second = (edgehsi.StreamClassifier(search.bundle, samples=50) for _ in range(2))
        first.push(search.array)
        assert blas_threads() == {2}
        first.close()
        with threadpool_limits(3, "blas"):  # the host changes its mind
            second.push(search.array)
            second.close()
            assert blas_threads() == {3}
        with ThreadPoolExecutor(3) as threads:
            list(threads.map(lambda _: stream(search.bundle, *search.array[:20]), range(3)))
        assert blas_threads() == {2}


def test_its_own_products_take_one_thread(search, monkeypatch):
    seen, cholesky = [], np.linalg.cholesky

    def watched(matrices):
        seen.append(min(blas_threads()))  # SciPy may bring a BLAS that NumPy does not use
        return cholesky(matrices)

    monkeypatch.setattr(np.linalg, "cholesky", watched)
    with threadpool_limits(2, "blas"):
        stream(search.bundle, search.array[:2])
    assert set(seen) == {1}


def test_size_admits_a_large_object(search, tmp_path):
    cube = ground(110, 120)
    cube[45:70, 50:75] = ODD
    write_detector(DetectorRequest(search.cube, size=25), tmp_path / "b")
    flagged = stream(tmp_path / "b", cube).labels == 2
    assert flagged[45:70, 50:75].all() and flagged.sum() == 25 * 25
    assert (stream(search.bundle, cube).labels[50:65, 55:70] == 1).all()
