"""The types of numeric code."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
# It takes the time, the state and the parameters, and writes into the last array.
Function = Callable[[float, Array, Array, Array], None]
