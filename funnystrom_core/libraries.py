"""The BLAS libraries that are loaded, and how threadpoolctl reaches the thread limit of each."""

import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, for threadpoolctl to find)
import threadpoolctl

# The threading layers of a library that was built without threads.
_SERIAL_LAYERS = ("disabled", "sequential")
# These report one thread when nothing was set, and FlexiBLAS also when its backend is serial.
_SERIAL_BY_DEFAULT = ("blis", "flexiblas")


class Library(NamedTuple):
    """The thread limit of one BLAS."""

    get_limit: Callable[[], int]
    set_limit: Callable[[int], object]
    per_thread: bool
    """Whether each thread has a limit of its own, which a new thread does not inherit."""
    shows_user_limit: bool
    """Whether a low limit means that the user asked for few threads."""


@cache
def with_process_limit() -> list[Library]:
    """Return the libraries that have one limit for the whole process."""
    return [library for library in _threaded() if not library.per_thread]


@cache
def with_thread_limit() -> list[Library]:
    """Return the libraries that have a limit for each thread."""
    return [library for library in _threaded() if library.per_thread]


@cache
def _threaded() -> list[Library]:
    """Return the libraries that can use threads. One that is built serial has no limit."""
    controllers = [
        controller
        for controller in threadpoolctl.ThreadpoolController().lib_controllers
        if controller.user_api == "blas"
        and getattr(controller, "threading_layer", None) not in _SERIAL_LAYERS
        and controller.get_num_threads() is not None
    ]
    # One that is serial by default is believed only if there is no other to ask.
    telling = [each for each in controllers if each.internal_api not in _SERIAL_BY_DEFAULT]
    return [_library(each, each in telling or not telling) for each in controllers]


def _library(controller: Any, shows_user_limit: bool) -> Library:
    """Return the limit that one of threadpoolctl's controllers stands for."""
    if controller.internal_api == "openblas" and controller.threading_layer == "openmp":
        # It obeys OpenMP's limit for the calling thread. Before 3.7, threadpoolctl sets that limit
        # but reads a process-wide one, so OpenMP is asked directly.
        openmp = controller.dynlib
        if hasattr(openmp, "omp_set_num_threads"):
            return Library(
                openmp.omp_get_max_threads, openmp.omp_set_num_threads, True, shows_user_limit
            )
    # threadpoolctl sets MKL's limit for the calling thread from 3.7 on, and before for the process.
    per_thread = "MKL_Set_Num_Threads_Local" in getattr(controller, "check_symbols", ())
    set_limit = partial(_set_limit, controller)
    return Library(controller.get_num_threads, set_limit, per_thread, shows_user_limit)


def _set_limit(controller: Any, limit: int) -> None:
    """Set a limit, and leave other threads free to set it next."""
    controller.set_num_threads(limit)
    # From threadpoolctl 3.8 on, a thread that has set a limit shuts out the others until this.
    if hasattr(controller, "clear_controlling_thread"):
        controller.clear_controlling_thread()


def unlock_after_fork() -> None:
    """Free threadpoolctl, in a forked child, from the threads that the child does not have.

    Version 3.8 takes a lock to set OpenBLAS's limit, and has no fork handler. If another thread
    held that lock at the fork, nothing would ever release it.
    """
    state = getattr(threadpoolctl.OpenBLASController, "_SHARED_STATE", None)
    if state is not None:
        state.lock = threading.Lock()
        state.controlling_thread = None
