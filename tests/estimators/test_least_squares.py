import numpy as np
import pytest

from bioreactor_mpc import SettingsError
from bioreactor_mpc.estimators import RecursiveLeastSquares


@pytest.mark.parametrize("forgetting", [1.0, 0.95])
def test_equals_weighted_least_squares_in_one_go(forgetting):
    random = np.random.default_rng(0)
    rows = random.normal(size=(200, 3))
    targets = rows @ [1, -2, 3] + random.normal(size=200)
    fit = RecursiveLeastSquares([0, 0, 0], initial_covariance=1e8, forgetting=forgetting)
    for row, target in zip(rows, targets, strict=True):
        fit.update(row, target)
    weights = np.sqrt(forgetting ** np.arange(200)[::-1])
    expected = np.linalg.lstsq(rows * weights[:, None], targets * weights, rcond=None)[0]
    assert fit.coefficients == pytest.approx(expected, rel=1e-6)


def test_no_wind_up_over_100000_unexcited_steps_and_it_still_learns():
    fit = RecursiveLeastSquares([-0.9, 0.2], initial_covariance=100, forgetting=0.95)
    still = np.array([-7.0, 7.0])
    for _ in range(100_000):
        fit.update(still, 7.0)
    doubts = np.linalg.eigvalsh(fit.covariance)
    assert doubts == pytest.approx([0.05 / 98, 100], rel=1e-6)
    assert fit.coefficients == pytest.approx([-0.85, 0.15], abs=1e-6)  # the nearest that fit
    for row in np.random.default_rng(0).normal(size=(400, 2)):
        fit.update(row, row @ [-0.5, 0.4])
    assert fit.coefficients == pytest.approx([-0.5, 0.4], abs=1e-6)


def test_a_bad_sample_is_refused_and_loses_nothing():
    fit = RecursiveLeastSquares([1, 2], initial_covariance=1, forgetting=1)
    for regressor, target in (([1, np.inf], np.nan), ([1, 1], np.inf), ([1, 2, 3], 0)):
        with pytest.raises(SettingsError, match="regressor"):
            fit.update(regressor, target)
    assert fit.coefficients.tolist() == [1, 2]
    with pytest.raises(SettingsError, match="forgetting"):
        RecursiveLeastSquares([1], initial_covariance=1, forgetting=1.1)
