import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats

from bioreactor_mpc import SettingsError
from bioreactor_mpc.estimators import EWMA, TrimmedMedian

SIGNAL = np.random.default_rng(0).standard_normal(50)


def trimmed(half_width, lowest, highest):
    return TrimmedMedian(half_width=half_width, drop_lowest=lowest, drop_highest=highest).start()


@pytest.mark.parametrize(
    ("drop", "reduce"), [(0, np.mean), (2, lambda w: stats.trim_mean(w, 0.23)), (4, np.median)]
)
def test_trimmed_median_equals_scipy(drop, reduce):
    expected = ndimage.generic_filter(SIGNAL, reduce, size=9, mode="mirror")
    np.testing.assert_allclose(trimmed(4, drop, drop)(SIGNAL), expected, atol=1e-14)


def test_the_two_sides_are_trimmed_separately():
    expected = ndimage.maximum_filter(SIGNAL, 5, mode="mirror")
    np.testing.assert_array_equal(trimmed(2, 4, 0)(SIGNAL), expected)


def test_columns_are_filtered_apart_and_a_batch_may_be_shorter_than_the_window():
    smooth = trimmed(4, 2, 1)
    both = smooth(np.column_stack([SIGNAL, SIGNAL**2]))
    np.testing.assert_allclose(both[:, 1], smooth(SIGNAL**2))
    assert smooth([3.0]).tolist() == [3.0]


def test_ewma_equals_pandas_and_keeps_its_own_copy():
    batches = SIGNAL.reshape(10, 5)
    average = EWMA(weight=0.2).start()
    for batch, expected in zip(
        batches, pd.DataFrame(batches).ewm(alpha=0.2, adjust=False).mean().to_numpy(), strict=True
    ):
        result = average(batch)
        np.testing.assert_allclose(result, expected)
        result[:] = 0


def test_a_late_ewma_passes_the_early_batches_and_forgets_them():
    batches = SIGNAL.reshape(10, 5)
    results = list(map(EWMA(weight=0.2, first_batch=4).start(), batches))
    np.testing.assert_array_equal(results[:4], batches[:4])
    expected = pd.DataFrame(batches[3:]).ewm(alpha=0.2, adjust=False).mean()
    np.testing.assert_allclose(results[3:], expected)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: trimmed(1, 2, 1), "leave at least one"),
        (lambda: trimmed(-1, 0, 0), "half_width"),
        (lambda: trimmed(1, 0, 0)([]), "at least one row"),
        (lambda: trimmed(1, 0, 0)([1, np.inf]), "finite"),
        (lambda: EWMA(weight=0), "weight"),
        (lambda: EWMA(weight=0.2, first_batch=0), "first_batch"),
        (lambda: list(map(EWMA(weight=1).start(), ([1, 2], [1]))), "shape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(SettingsError, match=message):
        make()
