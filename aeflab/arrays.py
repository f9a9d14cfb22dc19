"""Array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
RealArray = NDArray[np.floating[Any] | np.integer[Any]]
IntArray = NDArray[np.int64]
BoolArray = NDArray[np.bool_]
