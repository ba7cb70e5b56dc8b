"""The coefficients of the Runge–Kutta methods."""

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import DOP853

# DOP853, as SciPy holds it. Rows 0 to 11 are the stages, row 12 is the new state, and the rest serve dense output.
STAGES = np.zeros((16, 16))
STAGES[:12, :12], STAGES[12, :12], STAGES[13:] = DOP853.A, DOP853.B, DOP853.A_EXTRA
NODES = np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA])
ERROR_3, ERROR_5, DENSE = (np.array(table) for table in (DOP853.E3, DOP853.E5, DOP853.D))

# Radau IIA collocates at the zeros of P₅ − P₄. FIT takes its stages to the coefficients of the dense output.
POINTS = np.append((1 + legendre.legroots([0, 0, 0, 0, -1, 1]).real[:-1]) / 2, 1.0)
PROBES = np.array([0.0, (POINTS[1] + POINTS[2]) / 2])
_S = np.polynomial.Polynomial([0, 1])
_BASIS = [_S ** (1 + k // 2) * (1 - _S) ** ((k + 1) // 2) for k in range(POINTS.size)]
FIT = np.linalg.inv(np.column_stack([function(POINTS) for function in _BASIS]))
INVERSE, SLOPES_AT_PROBES = (
    np.column_stack([function.deriv()(shares) for function in _BASIS]) @ FIT for shares in (POINTS, PROBES)
)
# The eigenvalues of that A⁻¹, the real one and then one of each pair, and the way into its eigenvectors and back.
_VALUES, _VECTORS = np.linalg.eig(INVERSE)
_KEPT = np.argsort(_VALUES.imag)[POINTS.size // 2 :]
MODES = np.column_stack([_VALUES[_KEPT].real, _VALUES[_KEPT].imag])
FORTH = np.array([part for row in np.linalg.inv(_VECTORS)[_KEPT] for part in (row.real, row.imag)])
BACK = np.column_stack(
    [part * (1 + bool(_VALUES[k].imag)) for k in _KEPT for part in (_VECTORS[:, k].real, -_VECTORS[:, k].imag)]
)
