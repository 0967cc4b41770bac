"""CasADi and SCS report Ctrl-C as a failure, which a caller might record and carry on from."""

import os
import signal
import threading
import time

import control
import numpy as np
import pytest

from bioreactor_mpc.controllers import EconomicTarget, OperatingPoint, RobustMPC
from bioreactor_mpc.models import fermenter

MODEL, START = fermenter(), OperatingPoint([4, 3, 12], [0.164, 23.4])
TARGET = EconomicTarget(MODEL, guess=START, profit=lambda D, P: D * P, lookahead=20, solver="ipopt")


def integrate():
    MODEL.advance(START.state, START.input, np.array([*MODEL.parameters.values()]), 50.0)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer that sends signals")
@pytest.mark.parametrize("work", [integrate, TARGET.solve])
def test_ctrl_c_is_never_taken_for_a_failure(work):
    work()
    before = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        for _ in range(5):
            with pytest.raises(KeyboardInterrupt):
                # The signal repeats, since IPOPT can lose one altogether.
                signal.setitimer(signal.ITIMER_PROF, 0.02, 0.2)
                for _ in range(100_000):
                    work()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def press_ctrl_c():
    """A real one comes from outside, so the thread that sends this one must not receive it."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.skipif(not hasattr(signal, "sigwait"), reason="needs POSIX signals")
@pytest.mark.parametrize("solver", ["scs", "clarabel"])
def test_one_ctrl_c_at_any_moment_stops_robust_mpc(solver):
    lags = [control.tf(gain, [2, 3, 1]) for gain in (1, 2)]
    robust = RobustMPC(lags, sample_time=0.5, input_bounds=(-1, 1), solver=solver)
    robust.certificate([0.1, 0, 1])
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for delay in np.linspace(0.01, 0.05, 25):
            timer = threading.Timer(delay, press_ctrl_c)
            with pytest.raises(KeyboardInterrupt):
                timer.start()
                end = time.monotonic() + 5
                while time.monotonic() < end:
                    robust.certificate([0.1, 0, 1])
            timer.join()
    finally:
        signal.signal(signal.SIGINT, before)
    assert not signal.pthread_sigmask(signal.SIG_BLOCK, ())
