"""The model and the gains of a `DisturbanceObserver`, for a system in natural units."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._errors import SettingsError
from ..models import Matrices


def augmented(model: Matrices, kind: str, places: list[int]) -> Matrices:
    """The model with a constant disturbance on each of these inputs or outputs as last states."""
    A, B, C, D = model
    on_state, on_output = (B, D) if kind == "input" else (0 * C.T, np.eye(len(C)))
    count = len(places)
    return (
        np.block([[A, on_state[:, places]], [np.zeros((count, len(A))), np.eye(count)]]),
        np.pad(B, ((0, count), (0, 0))),
        np.hstack([C, on_output[:, places]]),
        D,
    )


def disturbed(model: Matrices, kind: str) -> list[int]:
    """The inputs or outputs that get a disturbance: the first that the outputs can tell apart."""
    if _hides_lasting_mode(model):
        raise SettingsError(
            "system is not detectable: a mode that does not die away never shows in the outputs."
        )
    if places := _detectable(model, kind):
        return places
    other, reason = {
        "output": (
            "input",
            "the system integrates, so a constant on the output looks like its own state",
        ),
        "input": ("output", "some constant on the inputs leaves the steady outputs unchanged"),
    }[kind]
    advice = (
        f"Pass disturbance={other!r}"
        if _detectable(model, other)
        else f"Nor is {other!r}, because the inputs cannot set the outputs independently at rest"
    )
    raise SettingsError(f"disturbance={kind!r} is not detectable: {reason}. {advice}.")


def _detectable(model: Matrices, kind: str) -> list[int]:
    outputs, inputs = model[3].shape
    offer = inputs if kind == "input" else outputs
    places: list[int] = []
    for place in range(offer):
        if not _hides_lasting_mode(augmented(model, kind, [*places, place])):
            places.append(place)
    return places if len(places) == min(offer, outputs) else []


def _hides_lasting_mode(model: Matrices) -> bool:
    """Hautus's test: whether a mode on or outside the unit circle is unobservable."""
    A, _, C, _ = model
    for pole in {1.0, *np.linalg.eigvals(A)}:
        if abs(pole) >= 1 - 1e-9:
            test = np.vstack([pole * np.eye(len(A)) - A, C])
            test[np.abs(test) < 1e-13] = 0.0
            # Rows and columns are brought to one size, so that a slow mode is no hidden one.
            for axis in (0, 1):
                test /= np.maximum(np.linalg.norm(test, axis=axis, keepdims=True), 1e-300)
            if np.linalg.matrix_rank(test, tol=1e-9) < len(A):
                return True
    return False


def parts(model: Matrices) -> list[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """The states and the outputs of each part that has nothing to do with the others.

    Nothing relates the units of two such parts, so not even rounding may pass between them.
    """
    from scipy.sparse.csgraph import connected_components

    A, B, C, D = model
    (outputs, inputs), states = D.shape, len(A)
    links = np.pad(np.block([[A, B], [C, D]]) != 0, ((0, inputs), (0, 0)))
    links = np.insert(links, [states] * outputs, False, axis=1)
    labels = connected_components(links, directed=False)[1]
    x, y = labels[:states], labels[states : states + outputs]
    return [(np.flatnonzero(x == part), np.flatnonzero(y == part)) for part in np.unique(x)]


def steady_covariance(model: Matrices, states: int) -> tuple[Array, Array]:
    """The covariances of the state's noise and of a Kalman filter's prediction, for unit noise.

    The filter trusts the model's own `states`, and puts errors down to the disturbances.
    """
    from scipy.linalg import solve_discrete_are

    A, B, C, D = model
    # Each noise is sized by its effect on the outputs.
    response, columns, growth = D, B, np.abs(np.linalg.eigvals(A)).max()
    on_state, on_output = A[:, states:] - np.eye(len(A))[:, states:], C[:, states:]
    for _ in range(len(A) + 10):
        response, columns = response + C @ columns, A @ columns / growth
        on_output, on_state = on_output + C @ on_state, A @ on_state / growth
    effect = np.linalg.norm(np.hstack([response, on_output]), axis=0)
    noise = np.hstack([1e-4 * B, np.eye(len(A))[:, states:]]) / np.where(effect > 0, effect, 1.0)
    Q, P = noise @ noise.T, np.zeros_like(A)
    for x, y in parts(model):
        own = np.ix_(x, x)
        try:
            if len(y):
                P[own] = solve_discrete_are(A[own].T, C[np.ix_(y, x)].T, Q[own], np.eye(len(y)))
        except (np.linalg.LinAlgError, ValueError):
            raise SettingsError("system has no default observer: give the poles.") from None
    return Q, P


def kalman_gain(P: Array, C: Array) -> Array:
    """The correction for an error in each output, from the prediction's covariance."""
    return np.asarray(np.linalg.solve(C @ P @ C.T + np.eye(len(C)), C @ P).T, dtype=float)


def placed_gain(model: Matrices, wanted: Any) -> Array:
    """The gain that gives the error these poles, part by part if they can be shared out so."""
    A, _, C, _ = model
    try:
        poles = np.array(wanted, dtype=complex)
    except (TypeError, ValueError):
        raise SettingsError(f"poles must hold numbers, not {wanted!r}.") from None
    if poles.shape != (len(A),) or not (np.abs(poles) < 1).all():
        raise SettingsError(
            f"poles of the observer must be {len(A)} numbers inside the unit circle, one for "
            f"each state and each disturbance, not {wanted!r}."
        )
    for groups in (parts(model), [(np.arange(len(A)), np.arange(len(C)))]):
        gain, left = np.zeros_like(C.T), poles
        try:
            for x, y in groups:
                own, left = np.split(left, [len(x)])
                gain[np.ix_(x, y)] = _placed(A[np.ix_(x, x)], C[np.ix_(y, x)], own)
        except ValueError:
            continue
        if np.allclose(np.poly(A - gain @ C @ A), np.poly(poles), atol=1e-6):
            return gain
    raise SettingsError(
        "poles of the observer cannot be placed: complex ones must come in pairs, and a mode that "
        "the outputs do not show, or a dead time, cannot be moved. Leave them out for the default."
    )


def _placed(A: Array, C: Array, poles: NDArray[np.complex128]) -> Array:
    import control

    # The correction uses the newest output, so the error follows A - L (C A). Ackermann's formula
    # takes only one output, but allows repeated poles.
    place = control.acker if len(C) == 1 else control.place
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Convergence")  # of its robustness only
        return np.reshape(place(A.T, (C @ A).T, poles), C.shape).T
