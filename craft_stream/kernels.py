"""How the innermost kernels are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit


def leaf(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """For a kernel that allocates nothing and is called from other kernels, many times per bar.

    It is compiled without numba's reference counting, which would cost more than a short loop.
    ``_nrt`` is not public, so pyproject.toml bounds numba's version.
    """
    options |= {"error_model": "numpy", "_nrt": False}
    return njit(cache=True, nogil=True, **options)
