"""The decorators of the compiled loops. Sums may be reordered so that they vectorise, but NaN keeps its meaning."""

import fcntl
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: _Function) -> _Function:
    """Compile on first use and keep the result on disk. The loop runs without the GIL."""
    try:
        loop = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # Neither the package folder nor the home folder can be written.
        return cast(_Function, numba.njit(nogil=True, **_OPTIONS)(function))
    # Numba has no public switch for any of these.
    if save := getattr(getattr(loop, "_cache", None), "save_overload", None):
        compile_now, load, turn = loop.compile, _loader(loop._cache), ExitStack()

        def save_if_possible(*arguments: Any) -> None:
            with suppress(OSError):  # A full quota is no reason to stop.
                save(*arguments)

        def load_or_take_turn(*arguments: Any) -> Any:
            if (found := load(*arguments)) is not None:
                return found
            turn.enter_context(_turn(f"{function.__module__}.{function.__name__}"))
            return load(*arguments)

        def compile_in_turn(signature: Any) -> Any:
            with global_compiler_lock, turn:
                return compile_now(signature)

        loop._cache.save_overload, loop._cache.load_overload = save_if_possible, load_or_take_turn
        loop.compile = compile_in_turn
    return cast(_Function, loop)


def inner_loop(function: _Function) -> _Function:
    """One that only compiled loops call. It becomes a part of them, and needs no way in from Python."""
    return cast(_Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def _loader(cache: Any) -> Callable[[Any, Any], Any]:
    """Numba's own first sets up all of the compiler, which takes 0.25 s. A stored loop needs only the runtime."""

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return cache._load_overload(signature, context)

    return load if hasattr(cache, "_load_overload") else cache.load_overload


@contextmanager
def _turn(name: str) -> Iterator[None]:
    """One process on a node compiles a loop, while the others wait and then find it on disk."""
    with ExitStack() as held:
        with suppress(OSError):
            folder = Path(tempfile.gettempdir(), f"foamrom-{os.getuid()}")
            folder.mkdir(0o700, exist_ok=True)
            # Another user's folder could hold anything.
            if folder.lstat().st_uid == os.getuid():
                fcntl.flock(held.enter_context((folder / name).open("a")), fcntl.LOCK_EX)
        yield
