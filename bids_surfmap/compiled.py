"""The one way that loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first use. Kernels are serial and free the GIL, so callers own the threads."""
    try:
        return cast(Function, numba.njit(function, nogil=True, cache=True, error_model="numpy"))
    except RuntimeError:  # No writable cache folder: a library user on a read-only install.
        return cast(Function, numba.njit(function, nogil=True, error_model="numpy"))
