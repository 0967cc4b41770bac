"""Small semidefinite programs, solved by Clarabel or SCS and checked by eigenvalues."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._errors import InfeasibleError, SolverError
from ._warm_sdp import solve_from

#: By how much each solver's answer is expected to miss an inequality whose entries are about 1.
ACCURACY = {"clarabel": 1e-7, "scs": 3e-4}
ADVICE = "Choose weights that make the terms of the cost alike in size, and prefer Clarabel to SCS."

_Answer = tuple[Array, Array, str]  # x, the packed multipliers and the status


def solve_sdp(cost: Array, blocks: Sequence[Array], solver: str, *, careful: bool = False) -> Array:
    """Minimise ``cost @ x`` while ``F[0] + x[0] F[1] + x[1] F[2] + ...`` is positive semidefinite.

    Each block is one such stack F of symmetric matrices. The tolerance is absolute, so the caller
    scales the problem until the matrices at the answer have entries of about 1. With `careful`,
    badly scaled slopes do no harm, which takes more time; the cost must then be bounded below.

    Raises
    ------
    InfeasibleError
        If the solver proves that no x exists.
    SolverError
        If it stops without an answer, or a matrix has a negative eigenvalue at its answer.
    """
    return _from_nothing(cost, blocks, solver, careful)[0]


class SdpSeries:
    """Problems in the same variables, each much like the last, and whose blocks have names.

    With Clarabel each starts from the last answer, and only goes to Clarabel if that fails.
    """

    def __init__(self, solver: str) -> None:
        self._solver = solver
        self._last: tuple[Array, dict[Hashable, Array]] | None = None

    def solve(self, cost: Array, blocks: Mapping[Hashable, Array]) -> Array:
        """As `solve_sdp`."""
        stacks, found = [*blocks.values()], None
        if self._last and self._solver == "clarabel":
            x, known = self._last
            guess = [known[k] if k in known else F.T @ np.append(1, x) for k, F in blocks.items()]
            found = solve_from(cost, stacks, x, guess)
        x, differences = found or _from_nothing(cost, stacks, self._solver, careful=False)
        self._last = x, dict(zip(blocks, differences, strict=True))
        return x


def _from_nothing(
    cost: Array, blocks: Sequence[Array], solver: str, careful: bool
) -> tuple[Array, list[Array]]:
    """The checked answer, and each block's slack less its multiplier."""
    from scipy.sparse import csc_matrix

    columns = np.concatenate([_pack(block, solver) for block in blocks], axis=1)
    if not np.isfinite(columns).all():
        raise SolverError(
            "the matrix inequalities hold numbers that are not finite.", "Check the model."
        )
    back_end = _clarabel if solver == "clarabel" else _scs
    sizes = [block.shape[-1] for block in blocks]
    if careful:
        # In variables whose slopes are orthonormal, the solver's linear systems stay well posed.
        left, sigma, slopes = np.linalg.svd(columns[1:], full_matrices=False)
        kept = sigma > 1e-12 * sigma[0]
        basis = left[:, kept] / sigma[kept]
        x, z, status = back_end(cost @ basis, csc_matrix(-slopes[kept].T), columns[0], sizes, True)
        x = basis @ x
    else:
        x, z, status = back_end(cost, csc_matrix(-columns[1:].T), columns[0], sizes, False)
    if "infeasible" in status and "dual" not in status:
        raise InfeasibleError("the matrix inequalities have no solution.", "Widen the bounds.")
    if "solved" not in status or not np.isfinite(x).all():
        raise SolverError(f"{solver} stopped without an answer ({status}).", ADVICE)
    slacks = [block.T @ np.append(1, x) for block in blocks]
    for eigenvalues in map(np.linalg.eigvalsh, slacks):
        if eigenvalues[0] < -100 * ACCURACY[solver] * max(eigenvalues[-1], 1.0):
            raise SolverError(
                f"{solver} reports '{status}', but a matrix that must be positive semidefinite "
                f"has the eigenvalue {eigenvalues[0]:.1e}.",
                ADVICE,
            )
    packed = np.split(z, np.cumsum([size * (size + 1) // 2 for size in sizes])[:-1])
    return x, [S - _unpack(Z, len(S), solver) for S, Z in zip(slacks, packed, strict=True)]


def _pack(block: Array, solver: str) -> Array:
    rows, columns, factors = _triangle(block.shape[-1], solver)
    return block[:, rows, columns] * factors


def _unpack(entries: Array, size: int, solver: str) -> Array:
    (rows, columns, factors), matrix = _triangle(size, solver), np.empty((size, size))
    matrix[rows, columns] = matrix[columns, rows] = entries / factors
    return matrix


@cache
def _triangle(size: int, solver: str) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """Clarabel reads the upper triangle column by column, and SCS the lower one."""
    rows, columns = np.tril_indices(size) if solver == "clarabel" else np.triu_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2))


def _clarabel(cost: Array, A: Any, b: Array, sizes: list[int], careful: bool) -> _Answer:
    import clarabel
    from scipy.sparse import csc_matrix

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # The blocks are small and come scaled, so these three steps seldom repay their time.
    settings.chordal_decomposition_enable = False
    settings.equilibrate_enable = False
    settings.iterative_refinement_enable = careful
    settings.direct_solve_method = "qdldl"
    cones = [clarabel.PSDTriangleConeT(size) for size in sizes]
    no_curvature = csc_matrix((len(cost), len(cost)))
    answer = clarabel.DefaultSolver(no_curvature, cost, A, b, cones, settings).solve()
    return np.array(answer.x), np.array(answer.z), str(answer.status).lower()


def _scs(cost: Array, A: Any, b: Array, sizes: list[int], careful: bool) -> _Answer:
    import scs

    data = {"A": A, "b": b, "c": cost}
    steps = 10_000 if careful else 3000
    options = {"eps_abs": 2e-5, "eps_rel": 2e-5, "max_iters": steps, "verbose": False}
    answer = _heeding_ctrl_c(lambda: scs.SCS(data, {"s": sizes}, **options).solve())
    if answer["info"]["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt
    return answer["x"], answer["y"], answer["info"]["status"].lower()


def _heeding_ctrl_c(work: Callable[[], Any]) -> Any:
    """Run SCS, which takes Ctrl-C for itself and loses one that comes in its first or last steps.

    So it works in a thread, while this one waits for whichever comes first: its end, or Ctrl-C.
    """
    waiter = threading.get_ident()
    if not hasattr(signal, "sigwait") or waiter != threading.main_thread().ident:
        return work()
    done = signal.SIGURG  # harmless if it comes late, since it is ignored by default
    before = signal.pthread_sigmask(signal.SIG_BLOCK, ())
    with ThreadPoolExecutor(1) as pool:
        try:
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, done})
            future = pool.submit(work)
            future.add_done_callback(lambda _: signal.pthread_kill(waiter, done))
            first = signal.sigwait({signal.SIGINT, done})
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)
        if first == signal.SIGINT:
            signal.raise_signal(signal.SIGINT)  # so that SCS stops too
            raise KeyboardInterrupt
    return future.result()
