"""Small semidefinite programs, solved by Clarabel or SCS and checked by eigenvalues."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from .._errors import InfeasibleError, SolverError

#: By how much each solver's answer is expected to miss an inequality whose entries are about 1.
ACCURACY = {"clarabel": 1e-7, "scs": 3e-4}
ADVICE = "Choose weights that make the terms of the cost alike in size, and prefer Clarabel to SCS."


def solve_sdp(cost: Array, blocks: Sequence[Array], solver: str) -> Array:
    """Minimise ``cost @ x`` while ``F[0] + x[0] F[1] + x[1] F[2] + ...`` is positive semidefinite.

    Each block is one such stack F of symmetric matrices. The tolerance is absolute, so the caller
    scales the problem until the matrices at the answer have entries of about 1.

    Raises
    ------
    InfeasibleError
        If the solver proves that no x exists.
    SolverError
        If it stops without an answer, or a matrix has a negative eigenvalue at its answer.
    """
    from scipy.sparse import csc_array

    columns = np.concatenate([_pack(block, solver) for block in blocks], axis=1)
    if not np.isfinite(columns).all():
        raise SolverError(
            "the matrix inequalities hold numbers that are not finite.", "Check the model."
        )
    back_end = _clarabel if solver == "clarabel" else _scs
    sizes = [block.shape[-1] for block in blocks]
    x, status = back_end(cost, csc_array(-columns[1:].T), columns[0], sizes)
    if "infeasible" in status and "dual" not in status:
        raise InfeasibleError("the matrix inequalities have no solution.", "Widen the bounds.")
    if "solved" not in status or not np.isfinite(x).all():
        raise SolverError(f"{solver} stopped without an answer ({status}).", ADVICE)
    point = np.concatenate([[1.0], x])
    for block in blocks:
        eigenvalues = np.linalg.eigvalsh(block.T @ point)
        if eigenvalues[0] < -100 * ACCURACY[solver] * max(eigenvalues[-1], 1.0):
            raise SolverError(
                f"{solver} reports '{status}', but a matrix that must be positive semidefinite "
                f"has the eigenvalue {eigenvalues[0]:.1e}.",
                ADVICE,
            )
    return x


def _pack(block: Array, solver: str) -> Array:
    rows, columns, factors = _triangle(block.shape[-1], solver)
    return block[:, rows, columns] * factors


@cache
def _triangle(size: int, solver: str) -> tuple[NDArray[np.intp], NDArray[np.intp], Array]:
    """Clarabel reads the upper triangle column by column, and SCS the lower one."""
    rows, columns = np.tril_indices(size) if solver == "clarabel" else np.triu_indices(size)
    return rows, columns, np.where(rows == columns, 1.0, np.sqrt(2))


def _clarabel(cost: Array, A: Any, b: Array, sizes: list[int]) -> tuple[Array, str]:
    import clarabel
    from scipy.sparse import csc_array

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    # The blocks are small and come scaled, so these three steps would only cost time.
    settings.chordal_decomposition_enable = False
    settings.equilibrate_enable = False
    settings.iterative_refinement_enable = False
    settings.direct_solve_method = "qdldl"
    cones = [clarabel.PSDTriangleConeT(size) for size in sizes]
    no_curvature = csc_array((len(cost), len(cost)))
    answer = clarabel.DefaultSolver(no_curvature, cost, A, b, cones, settings).solve()
    return np.array(answer.x), str(answer.status).lower()


def _scs(cost: Array, A: Any, b: Array, sizes: list[int]) -> tuple[Array, str]:
    import scs

    data = {"A": A, "b": b, "c": cost}
    options = {"eps_abs": 2e-5, "eps_rel": 2e-5, "max_iters": 3000, "verbose": False}
    answer = scs.SCS(data, {"s": sizes}, **options).solve()
    return answer["x"], answer["info"]["status"].lower()
