import numpy as np
import pytest

from bioreactor_mpc import SettingsError
from bioreactor_mpc.display import expect, self_check


@self_check
def check_double(answer):
    result = answer(np.array([2.0, 3.0]))
    expect(abs(result[1] - 9) > 0, "That is the square.")
    expect(result == [4, 6], "Multiply by two.")


def double(x):
    return 2 * x


def stub(x):
    raise NotImplementedError


def divides_by_zero(x):
    return x * (1 / 0)


def forgets_to_return(x):
    x * 2


@pytest.mark.parametrize(
    ("answer", "feedback"),
    [
        (double, "Correct"),
        (stub, "not answered yet"),
        (None, "not answered yet"),
        (np.square, "That is the square."),
        (lambda x: x + 2, "Multiply by two."),
        (divides_by_zero, "division by zero\nIt came from this line: return x * (1 / 0)"),
        (forgets_to_return, "'return'"),
        (lambda: 1, "what your function takes"),
    ],
)
def test_feedback_is_printed_and_nothing_is_raised(capsys, answer, feedback):
    check_double(answer)
    printed = capsys.readouterr().out
    assert feedback in printed
    assert ("Correct" in printed) == (answer is double)


@pytest.mark.parametrize(
    ("check", "right", "slip", "complaint"),
    [
        (check_double, np.square, np.square, "rejects the solution"),
        (check_double, double, double, "Wrong answer 1 gets no hint"),
        (check_double, double, divides_by_zero, "ZeroDivisionError"),
        (self_check(lambda answer: None), double, np.square, "accepts an empty answer"),
        (self_check(lambda answer: answer(1)), double, np.square, "accepts an empty answer"),
    ],
)
def test_verify_exposes_a_weak_check(check, right, slip, complaint):
    with pytest.raises(AssertionError, match=complaint):
        check.verify(right=right, wrong=[slip])


def test_verify_passes_a_sound_check_but_wants_a_slip():
    check_double.verify(right=double, wrong=[np.square])
    with pytest.raises(SettingsError, match="at least one"):
        check_double.verify(right=double, wrong=[])
