"""A semidefinite program, solved by Clarabel."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from symobs.compile.arrays import Array
from symobs.limits import in_the_background

_MOST_ITERATIONS = 60


def minimise(cost: Array, constraints: Sequence[Array]) -> Array | None:
    """The x with the least cost·x for which each F[0] + Σ x_i F[i] is positive semidefinite, or None.

    The answer is the solver's word alone, in floats.
    """
    import clarabel

    rows = []
    for matrices in constraints:
        below, beside = np.tril_indices(matrices.shape[1])
        rows.append(matrices[:, below, beside] * np.where(below == beside, 1, math.sqrt(2)))
    table = np.hstack(rows).T
    if not np.isfinite(table).all():
        return None
    cones = [clarabel.PSDTriangleConeT(matrices.shape[1]) for matrices in constraints]
    settings, stop = clarabel.DefaultSettings(), threading.Event()
    settings.verbose, settings.max_iter, settings.max_threads = False, _MOST_ITERATIONS, 1
    settings.chordal_decomposition_enable = False
    # Only feasibility must be exact. The cost picks one of many answers.
    settings.tol_gap_rel = 1e-3

    def solve() -> Any:
        quadratic, matrix = scipy.sparse.csc_matrix((cost.size,) * 2), scipy.sparse.csc_matrix(-table[:, 1:])
        solver = clarabel.DefaultSolver(quadratic, cost, matrix, table[:, 0].copy(), cones, settings)
        solver.set_termination_callback(lambda _: stop.is_set())
        try:
            solution = solver.solve()
        except BaseException:  # A failed factorisation is a panic in Rust, which is no Exception.
            return None
        return None if "Infeasible" in str(solution.status) else np.array(solution.x)

    try:
        found = in_the_background(solve)
    finally:
        stop.set()
    return found if found is not None and np.isfinite(found).all() else None
