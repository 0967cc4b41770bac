import warnings

import control
import numpy as np
import pytest
from control import tf

from bioreactor_mpc import SettingsError, SettingsWarning, simulate, steps
from bioreactor_mpc.controllers import GPC, OffsetFreeMPC, OpenLoop, RobustMPC
from bioreactor_mpc.models import IntervalTransferFunction, LinearPlant, sampled, sampled_vertices

GAINS, LAGS = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
DELAYS = np.array([[1, 3], [7, 3]])
s = tf("s")


def matrix(rows, dt=0):
    entries = [[tf(1, 1) * entry for entry in row] for row in rows]
    numerators = [[entry.num[0][0] for entry in row] for row in entries]
    return tf(numerators, [[entry.den[0][0] for entry in row] for row in entries], dt)


def hold(entry, delay=0):
    return entry.sample(1) * tf(1, [1] + [0] * delay, 1)


COLUMN = matrix(
    [[hold(GAINS[i, j] / (LAGS[i, j] * s + 1), DELAYS[i, j]) for j in (0, 1)] for i in (0, 1)], 1
)
# Each system, and how many states it needs.
MATRICES = {
    "zero and static entries": (matrix([[1 / (s + 1), 0], [2, (s + 3) / (2 * s + 1)]]), 2),
    "stable copies stay": (matrix([[1 / (s + 1), 2 / (s + 1)], [3 / (s + 1), 1 / (s + 1)]]), 4),
    "integrators in a row": (matrix([[1 / s, -2 / s], [1 / (s + 1), 1 / (3 * s + 1)]]), 3),
    "integrators in a column": (matrix([[0.1 / s, 1 / (s + 1)], [0.1 / s, 2 / (s + 1)]]), 3),
    "integrators everywhere": (matrix([[1 / s, 2 / s], [1 / (s * s + s), -1 / s]]), 3),
    "double integrators": (matrix([[0.1 / s**2, 0.2 / s**2 + 1 / (s + 1)]]), 3),
    "unstable copies": (matrix([[1 / (s - 0.1), 2 / (s - 0.1)], [1 / (s - 0.1), 1 / (s + 1)]]), 3),
    "a level with two flows": (matrix([[hold(1 / s, 2), hold(-2 / (s * s + s), 1)]], 1), 5),
    "two outputs of one input": (matrix([[1 / s], [2 / (s * s + s)]]), 2),
}


def test_the_first_move_on_wood_and_berrys_column_is_the_least_squares_one():
    horizon, moves, reference = 30, 5, np.array([1.0, 0.5])
    ages = np.subtract.outer(np.arange(1, horizon + 1), np.arange(moves))[..., None, None]
    responses = GAINS * (1 - np.exp(-np.maximum(ages - DELAYS, 0) / LAGS))
    G = responses.transpose(0, 2, 1, 3).reshape(2 * horizon, 2 * moves)
    wanted = np.append(np.tile(reference, horizon), np.zeros(2 * moves))
    best = np.linalg.lstsq(np.vstack([G, np.eye(2 * moves)]), wanted, rcond=None)[0]
    run = simulate(
        LinearPlant(COLUMN, sample_time=1),
        OffsetFreeMPC(COLUMN, sample_time=1, horizon=horizon, control_horizon=moves),
        duration=300,
        initial_state=0,
        initial_input=0,
        reference=reference,
    )
    assert [run["u1"][0], run["u2"][0]] == pytest.approx(best[:2], rel=1e-9)
    assert [run["u1"][-1], run["u2"][-1]] == pytest.approx(
        np.linalg.solve(GAINS, reference), abs=1e-6
    )


@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e12)])
@pytest.mark.parametrize("name", MATRICES)
def test_a_matrix_responds_as_its_entries_do_with_the_states_it_needs(name, units):
    system, states = MATRICES[name]
    y, u = np.array(units[: system.noutputs]), np.array(units[: system.ninputs])
    entries = [[system[i, j] * (y[i] / u[j]) for j in range(len(u))] for i in range(len(y))]
    scaled = matrix(entries, system.dt)
    assert len(sampled(scaled, 1)[0]) == states
    plant, sizes = LinearPlant(scaled, sample_time=1), np.array([1.0, 0.3])[: len(u)]
    run = simulate(
        plant, OpenLoop(sizes * u, sample_time=1), duration=20, initial_state=0, initial_input=0
    )
    for i, output in enumerate(plant.outputs):
        parts = [
            control.step_response(system[i, j], np.arange(20.0)).outputs for j in range(len(u))
        ]
        np.testing.assert_allclose(run[output][1:] / y[i], (sizes @ parts)[1:], 1e-8, 1e-9)


@pytest.mark.parametrize("name", [*MATRICES][:-1])
def test_each_matrix_is_controlled_without_offset(name):
    system = MATRICES[name][0]
    plant = LinearPlant(system, sample_time=1)
    mpc = OffsetFreeMPC(system, sample_time=1, horizon=20, disturbance="input")
    load = {"u2_offset": steps({0: 0, 5: 0.2})}
    run = simulate(
        plant, mpc, duration=150, initial_state=0, initial_input=0, reference=1, disturbances=load
    )
    assert [run[output][-1] for output in plant.outputs] == pytest.approx([1] * system.noutputs)


def test_vertices_keep_the_same_states_and_their_mean_lies_between_them():
    def level(gain):
        return matrix([[gain / s, -2 / s], [1 / (s + 1), 0]])

    mean = [stack.mean(axis=0) for stack in sampled_vertices([level(1), level(3)], 1)]
    assert control.ss(*mean, 1)(2.0)[1, 0] == pytest.approx(hold(1 / (s + 1))(2.0))
    assert 1 < control.ss(*mean, 1)(2.0)[0, 0].real < 3
    with pytest.raises(SettingsError, match="same states"):
        sampled_vertices([level(1), COLUMN], 1)


def test_robust_mpc_takes_matrices_as_vertices():
    vertices = [
        matrix([[gain / (s + 1), 0], [0.3 / (2 * s + 1), 1 / (s + 1)]]) for gain in (1, 1.5)
    ]
    plant, robust = LinearPlant(vertices[0], sample_time=1), RobustMPC(vertices, sample_time=1)
    run = simulate(plant, robust, duration=25, initial_state=0, initial_input=0, reference=[1, 2])
    assert [run["y1"][-1], run["y2"][-1]] == pytest.approx([1, 2], abs=1e-3)


def test_no_kind_of_disturbance_is_advised_where_neither_helps():
    with pytest.raises(SettingsError, match="Nor is 'input'"):
        OffsetFreeMPC(matrix([[1 / s, 1 / s], [2 / s, 2 / s]]), sample_time=1, horizon=5)


def test_an_unstated_time_base_is_reported_from_the_users_line():
    lag = tf(1, [1, -0.5], None)
    for build in (
        lambda: GPC(lag, sample_time=1, horizon=3),
        lambda: LinearPlant(control.ss(-1, 1, 1, 0, None), sample_time=1),
        lambda: IntervalTransferFunction(lag, minimal=lag, maximal=lag),
    ):
        with pytest.warns(SettingsWarning, match="dt=None") as caught:
            build()
        assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error", category=SettingsWarning):
        for system in (tf(2, 1), matrix([[1, 2]], None), 2 / (s + 1), tf(1, [1, 0], True)):
            LinearPlant(system, sample_time=1)
