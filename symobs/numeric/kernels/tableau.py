"""The coefficients of DOP853, as SciPy holds them.

Rows 0 to 11 of STAGES are the stages, row 12 is the new state, and rows 13 to 15 serve the dense output.
"""

import numpy as np
from scipy.integrate import DOP853

STAGES = np.zeros((16, 16))
STAGES[:12, :12], STAGES[12, :12], STAGES[13:] = DOP853.A, DOP853.B, DOP853.A_EXTRA
NODES = np.concatenate([DOP853.C, [1.0], DOP853.C_EXTRA])
ERROR_3, ERROR_5, DENSE = (np.array(table) for table in (DOP853.E3, DOP853.E5, DOP853.D))
