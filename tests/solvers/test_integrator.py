import casadi as ca
import pytest

from bioreactor_mpc.solvers import Buffered, integrated, integrator


def test_running_out_of_steps_is_a_failure_that_is_not_tried_twice():
    x, calls = ca.SX.sym("x"), []

    def decay(steps):
        calls.append(steps)
        function = Buffered.of(integrator({"x": x, "ode": -x}, 1.0, 1e-10, 1e-12, steps=steps))
        return function(1, 0, 0, 0, 0, 0, 0)[0].item()

    assert integrated(lambda: decay(3)) is None
    assert integrated(lambda: decay(1000)) == pytest.approx(0.367879441)
    assert calls == [3, 1000]
