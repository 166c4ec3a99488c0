"""Names for the array types in signatures, and the decorator of the compiled loops."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def compiled(function: _Function) -> _Function:
    """Compile on first use and keep the result on disk. The loop runs without the GIL.

    Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
    """
    options = {"nogil": True, "fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}
    try:
        loop = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package folder nor the home folder can be written.
        return cast(_Function, numba.njit(**options)(function))
    # Nor is a full quota a reason to stop. Numba has no public switch for that.
    if save := getattr(getattr(loop, "_cache", None), "save_overload", None):

        def save_if_possible(*arguments: Any) -> None:
            with suppress(OSError):
                save(*arguments)

        loop._cache.save_overload = save_if_possible
    return cast(_Function, loop)
