"""The detector's arithmetic, and what it must not flag."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import spectral
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import edgehsi
from edgehsi.formats.artefacts.detector_spec import MAX_SIZE_PIXELS, DetectorSpec, detector_for
from edgehsi.runtime.backends.detector import background
from edgehsi.runtime.backends.detector.objects import Judge
from edgehsi.runtime.backends.detector.plan import plan_for
from edgehsi.runtime.backends.detector.ring import Ring
from edgehsi.runtime.backends.detector.targets import Matcher
from edgehsi.runtime.classifier.rows import joined
from tests.detection.conftest import ODD, TARP, ground, meadow, stream


def plain_surroundings(statistic, good):
    lines, samples = np.indices(good.shape)
    levels = np.zeros_like(statistic)
    for line, sample in np.argwhere(good):
        down, right = lines - line, samples - sample
        near = good & (abs(down) <= 7) & (abs(right) <= 7)
        sides = [near & side for side in (down < -4, down > 4, right < -4, right > 4)]
        means = [statistic[side].mean() for side in sides if side.any()]
        row = sorted(statistic[line, good[line]])
        levels[line, sample] = max(0, row[len(row) // 4], *(means or [statistic[line, sample]]))
    return levels


@pytest.mark.parametrize("share_good", [1, 0.7, 0.02])
def test_the_ring_is_that_of_a_plain_implementation(share_good):
    rng = np.random.default_rng(0)
    statistic = (rng.normal(0.5, 2, (30, 25)) + rng.normal(0, 0.3, (30, 1))).astype("f4")
    good = rng.random(statistic.shape) < share_good
    found = Ring(good).surroundings(statistic) * good[7:-7]
    np.testing.assert_allclose(found, plain_surroundings(statistic, good)[7:-7], atol=1e-5)


def test_the_anomaly_score_is_rx_against_its_ring(search, monkeypatch):
    monkeypatch.setattr(background, "RIDGE", 0)
    cube = meadow(30, 32)  # so small that the background holds every pixel
    rx = spectral.rx(cube.astype(float).reshape(30, 32, 12, 4).mean(axis=3))
    distances = np.log1p(rx * rx.size / (rx.size - 1))
    expected = (distances - plain_surroundings(distances, rx > 0)) / np.log(20)
    np.testing.assert_allclose(stream(search.bundle, cube).scores[:, 0], expected, atol=2e-3)


def test_a_match_is_spectral_pythons_matched_filter_and_ace(monkeypatch):
    monkeypatch.setattr(background, "RIDGE", 0)
    cube, target = ground(12, 200)[..., ::4].astype(float), TARP[::4]
    pixels = cube.reshape(-1, 12).T
    (matches,), (plenty,) = Matcher(background.whitening_of(pixels), target[:, None])(pixels)
    rx, ace = spectral.rx(cube).ravel(), spectral.ace(cube, target).ravel()
    np.testing.assert_allclose(matches**2, ace * np.minimum(rx, 32), rtol=2e-3, atol=1e-4)
    shares = spectral.matched_filter(cube, target).ravel()
    assert (matches * shares > -1e-9).all() and (plenty == (shares > 1 / 3)).all()


@pytest.mark.parametrize("share", [0.01, 0.1, 0.22])
def test_the_background_is_that_of_the_ground_alone(share):
    pixels = meadow(60, 50)[..., ::4].reshape(-1, 12).T
    mixed = np.hstack([pixels, np.tile(ODD[::4, None], int(3000 * share / (1 - share)))])
    learnt = background.Background(100)
    learnt.learn(mixed.astype("f4"), 60)
    np.testing.assert_allclose(learnt.fit().mean[:, 0], pixels.mean(axis=1), rtol=1e-3)


def test_an_object_s_evidence_adds_up_across_stretches():
    contrast = np.zeros((8, 9), "f4")
    contrast[2:6, 1] = 1.2  # faint and long
    contrast[5, 4] = 1.7  # as faint in all, but for 0.1
    contrast[6, 7] = 3  # plain
    judge = Judge(0.75, rows_back=4, columns=9)
    assert judge.objects(contrast[:4], 0) is None
    found = judge.objects(contrast[4:], 4)
    assert (found.rows.tolist(), found.columns.tolist()) == ([2, 3, 4, 5, 6], [1, 1, 1, 1, 7])
    assert 0.5 < found.confidence[0] < found.confidence[-1] < 1


def test_every_size_has_a_plan_within_its_look_ahead():
    for size in range(1, MAX_SIZE_PIXELS + 1):
        for spec in detector_for(size, ()), DetectorSpec(size):
            plan = plan_for(spec)
            assert plan.lookahead == spec.lookahead_lines <= 256 and plan.back >= 0
            assert not any(n % plan.cell_widths[-1] for n in (plan.stretch, plan.ahead))
            assert plan.ahead == 7 * plan.cell_widths[-1] or spec.lookahead_lines < 17


@pytest.fixture(scope="module")
def mixed(search):
    """Objects at every scale, and some bad pixels."""
    cube = np.vstack([search.array, ground(90, seed=1)])
    cube[85:110, 10:32] = ODD
    cube[20:23, ::3] = np.nan
    return cube


@settings(max_examples=8)
@given(st.integers(1, 70), st.lists(st.integers(0, 150), max_size=5), st.integers(1, 50))
def test_the_block_size_and_the_pushes_change_nothing(search, mixed, block, cuts, samples):
    cube = mixed[:, :samples]
    whole = stream(search.bundle, cube, block=64)
    cut = stream(search.bundle, *np.split(cube, sorted(cuts)), block=block)
    assert len(whole) == 150
    for name in "labels", "confidence", "scores":
        np.testing.assert_array_equal(getattr(cut, name), getattr(whole, name))


def test_objects_get_their_classes_and_a_plainer_one_is_surer(search):
    rows = stream(search.bundle, search.array, probabilities=True)
    np.testing.assert_array_equal(rows.labels, search.truth)
    np.testing.assert_array_equal(rows.probabilities.argmax(axis=1) + 1, rows.labels)
    np.testing.assert_allclose(rows.probabilities.sum(axis=1), 1, rtol=1e-6)
    assert rows.confidence[search.truth > 1].min() > 0.9
    cube = meadow(60, 50)
    cube[30, 10:40:10] += np.array([0.1, 1, 3])[:, None] * (ODD - cube[30, 10:40:10])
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


def test_first_lines_and_gaps_raise_no_flood(search):
    cube, starts = ground(120, 80), (0, 3, 8, 20, 60)
    pieces = [
        cube[a : b - 2] * (1 + a % 3) for a, b in zip(starts, (*starts[1:], 122), strict=True)
    ]
    with edgehsi.StreamClassifier(search.bundle) as classifier:
        parts = [classifier.push(piece, counter=n) for n, piece in zip(starts, pieces, strict=True)]
        rows = joined([*parts, classifier.flush()])
    assert rows.scores.shape == (120, 3, 80) and not rows.scores[58:60].any()
    assert (rows.labels > 1).mean() < 0.002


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
