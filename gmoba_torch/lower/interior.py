"""Interior-point methods: PIQP for quadratic programs, and Mehrotra's for what it cannot take."""

from typing import Any

import numpy as np
import piqp
from scipy import sparse
from scipy.sparse.linalg import splu

from gmoba_torch.core.rows import Array

_INTERIOR_TOLERANCE, _STEPS = 1e-10, 100
_TO_BOUNDARY = 0.995
_REGULARIZATION = 1e-11  # for dependent equalities


def interior_solver(
    hessian: Any,
    equalities: Any,
    ranges: Any,
    dense: bool,
    vectors: dict[str, Array],
    accuracy: float = _INTERIOR_TOLERANCE,
) -> Any:
    """PIQP, set up for these matrices and for ``vectors`` under its own names."""
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, accuracy)
    solver.settings.max_iter = _STEPS
    matrices = (
        np.asfortranarray(m.toarray() if sparse.issparse(m) else m)
        if dense
        else sparse.csc_matrix(m)
        for m in (hessian, equalities, ranges)
    )
    solver.setup(**dict(zip("PAG", matrices, strict=True)), **vectors)
    return solver


def unsymmetric_interior_point(
    matrix: sparse.csr_array, rows: sparse.csr_array, q: Array, low: Array, high: Array
) -> tuple[bool, Array, Array]:
    """Whether it is solved, u, and the forces w, for H·u + q + Bᵀw = 0 and low ≤ B·u ≤ high.

    B is the identity stacked on ``rows``. The predictor-corrector steps (Mehrotra, 1992) converge
    for any monotone H.
    """
    size, equal = len(q), low == high
    eye = sparse.eye_array(len(low), format="csr")
    above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
    signed = sparse.vstack([eye[above], -eye[below], eye[equal]])
    sides = sparse.csr_array(signed @ sparse.vstack([sparse.eye_array(size), rows]))
    ends, count = np.r_[high[above], -low[below], high[equal]], int(above.sum() + below.sum())
    whole = sparse.block_array([[matrix, sides.T], [sides, None]], format="csc")
    scale, own = np.abs(np.r_[q, np.median(np.abs(ends))]).max() or 1.0, slice(size, size + count)
    z, slack = np.zeros(whole.shape[0]), np.abs(ends[:count]).clip(scale)
    z[own] = scale**2 / slack
    for _ in range(_STEPS):
        residual = whole @ z + np.r_[q, slack - ends[:count], -ends[count:]]
        gap = slack @ z[own] / max(count, 1)
        error = max((np.abs(residual) / (scale + np.r_[0 * q, np.abs(ends)])).max(), gap / scale**2)
        if not _INTERIOR_TOLERANCE < error < _INTERIOR_TOLERANCE**-2:
            break
        diagonal = _REGULARIZATION * np.r_[np.ones(size), -np.ones(len(ends))]
        diagonal[own] -= slack / z[own]
        factor, wanted = splu(whole + sparse.diags_array(diagonal)), -slack * z[own]
        for corrector in (False, True):
            right = -residual
            right[own] -= wanted / z[own]
            move = factor.solve(right)
            change = (wanted - slack * move[own]) / z[own]
            fastest = np.r_[-change / slack, -move[own] / z[own], _TO_BOUNDARY].max()
            share = _TO_BOUNDARY / fastest
            if not corrector:
                reached = (slack + share * change) @ (z[own] + share * move[own]) / max(count, 1)
                wanted += reached**3 / (gap**2 or 1.0) - share * change * move[own]
        z, slack = z + share * move, slack + share * change
    return bool(error < _INTERIOR_TOLERANCE**0.7), z[:size], signed.T @ z[size:]
