from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bioreactor_mpc import DivergenceError, SettingsError, simulate
from bioreactor_mpc.controllers import OpenLoop
from bioreactor_mpc.models import Buffer, PHReactor, Solution

TANK = PHReactor(
    Buffer([6.35, 10.25]),
    acid_feed=Solution(Wa=3e-3),
    buffer_feed=Solution(Wa=-3e-2, Wb=3e-2),
    base_feed=Solution(Wa=-3.05e-3, Wb=5e-5),
    acid_flow=16.6,
    buffer_flow=0.55,
    area=207,
)
START = np.array([-4.5e-4, 5.5e-4, 14.0])
OUTFLOWS = [0.0, 20.0, 16.6 + 0.55 + 12.0, 40.0, "overflow"]


def run(tank, flow, duration=200, **options):
    loop = OpenLoop(flow, sample_time=10)
    return simulate(tank, loop, duration=duration, initial_state=START, initial_input=0, **options)


def test_henson_and_seborgs_operating_point():
    assert TANK.titration_curve()(15.6) == pytest.approx(7.026, abs=5e-4)
    settled = run(replace(TANK, outflow="overflow"), 15.6, 3000)
    assert settled["pH"][-1] == pytest.approx(7.026, abs=5e-4)


@pytest.mark.parametrize("outflow", OUTFLOWS)
def test_exact_steps_agree_with_integrating_the_amounts(outflow):
    flows, feeds = (
        np.array([16.6, 0.55, 12.0]),
        np.array([[3e-3, -3e-2, -3.05e-3], [0, 3e-2, 5e-5]]),
    )
    out = flows.sum() if outflow == "overflow" else outflow

    def amounts(t, z):
        return [*(feeds @ flows - out * z[:2] / z[2]), flows.sum() - out]

    ours, volume = run(replace(TANK, outflow=outflow), 12.0), 207 * START[2]
    start = [*START[:2] * volume, volume]
    z = solve_ivp(amounts, (0, 190), start, t_eval=ours.t, rtol=1e-11, atol=1e-13).y
    for name, expected in zip(TANK.states, (z[0] / z[2], z[1] / z[2], z[2] / 207), strict=True):
        assert ours[name] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("outflow", OUTFLOWS)
def test_rates_and_jacobians_match_differences(outflow):
    tank, u = replace(TANK, outflow=outflow), np.array([12.0])
    nominal = np.array([*tank.parameters.values()])
    moved = (tank.advance(START, u, nominal, 1e-5) - START) / 1e-5
    assert tank.rates(START, u) == pytest.approx(moved, rel=1e-5, abs=1e-9)
    A, B, C, _ = tank.linearise(START, u)
    for i, d in enumerate(np.diag(START * 1e-6)):
        slope = (tank.rates(START + d, u) - tank.rates(START - d, u)) / (2 * d[i])
        assert A[:, i] == pytest.approx(slope, rel=1e-6)
        rise = tank.measure(START + d, u, nominal) - tank.measure(START - d, u, nominal)
        assert C[:, i] == pytest.approx(rise / (2 * d[i]), rel=1e-6)
    assert B[:, 0] == pytest.approx(tank.rates(START, u + 1) - tank.rates(START, u))
    assert tank.linearise([2 * START, START], [1.0, 12.0])[0][1] == pytest.approx(A)


def test_a_dry_tank_and_a_negative_flow_stop_the_run():
    with pytest.raises(DivergenceError, match="run dry") as caught:
        run(replace(TANK, outflow=100.0), 10.0)
    assert (caught.value.run["h"] > 0).all()
    with pytest.raises(DivergenceError, match="q3 = -1 is negative"):
        run(TANK, -1.0)
    with pytest.raises(DivergenceError, match="q1 = -2 is negative"):
        run(TANK, 1.0, disturbances={"q1": -2})


@pytest.mark.parametrize(
    "change",
    [{"acid_flow": -1}, {"area": 0}, {"outflow": "weir"}, {"outflow": -1}, {"buffer": [6.35]}],
)
def test_bad_settings_name_the_field(change):
    with pytest.raises(SettingsError, match=next(iter(change))):
        replace(TANK, **change)
