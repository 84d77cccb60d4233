"""Names for the array types used throughout. Docstrings give shapes and units."""

from typing import Any, TypeAlias

import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
# A scipy.sparse.csr_array; scipy ships no type information.
Sparse: TypeAlias = Any
