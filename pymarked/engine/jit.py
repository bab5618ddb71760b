"""How kernels are compiled: cached on disk, free of the GIL, and announced on first use."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **extra: Any) -> _Function:
    """Compile `function` with numba when it is first called."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", **extra}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # No folder is writable, so the kernel is compiled anew in each process.
        return cast(_Function, numba.njit(**options)(function))


def vector_kernel(function: _Function) -> _Function:
    """A kernel whose sums may be taken several numbers at a time, always in the same way."""
    return kernel(function, fastmath={"reassoc", "contract"})


class _Notice(event.Listener):
    """Explains the pause. numba raises this event only when its cache has no answer."""

    shown = False

    def on_start(self, event: Any) -> None:
        ours = event.data["dispatcher"].py_func.__module__.startswith("pymarked.")
        if ours and not self.shown and sys.stderr is not None:
            self.shown = True
            print(
                "pymarked: compiling its numerical kernels for this machine. "
                "This takes some seconds, on first use only.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())
