"""CasADi reports Ctrl-C as a solver's failure, which a caller might record and carry on from."""

import signal

import numpy as np
import pytest

from bioreactor_mpc.controllers import EconomicTarget, OperatingPoint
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
