"""How kernels are compiled, cached and spread over threads.

A kernel is a function that Numba compiles. Kernels release the GIL and run on an ordinary thread
pool, which splits the work into pieces of bounded size. Numba's own ``parallel=True`` is not used:
its OpenMP runtime aborts in forked workers, and a parallel region cannot be interrupted.
"""

import inspect
import logging
import os
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache, partial
from numbers import Number
from typing import Any, TypeVar
from zlib import crc32

import numba
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic, is_jitted, overload
from threadpoolctl import ThreadpoolController

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# The least work for which threads pay off. Work is measured in table entries visited, and each
# entry takes one to a few nanoseconds.
_WORTH_A_THREAD = 1_000_000
# The most work in one piece. Ctrl-C cannot interrupt a piece once it has started.
_LONGEST_PIECE = 10_000_000
# The package's own kernels. ``_CompileNotice`` logs its message only for these, and not for the
# user's own Numba functions.
_KERNELS: set[object] = set()


def kernel(function: F, **options: Any) -> F:
    """Compile ``function`` at its first call, and cache the machine code on disk if possible."""
    njit = partial(numba.njit, nogil=True, error_model="numpy", **options)
    try:
        # Numba names a function's cache files after the function.
        function.__qualname__ += f"_{_source_checksum(function.__module__):08x}"
        compiled = njit(function, cache=True)
    except (OSError, RuntimeError):  # The source is not available, or no folder is writable.
        compiled = njit(function)
    _KERNELS.add(compiled)
    return compiled


@cache
def _source_checksum(name: str) -> int:
    """Return a checksum of everything that a module's machine code depends on.

    That is the module's source, the numbers that it imports, the modules whose kernels or named
    tuples it imports, and this file.

    Numba itself checks only the kernel's own file, so it would run stale code after a change to
    another file. Numba also makes that check only after it has unpickled its old cache index, and
    the unpickling fails if the index names a class that no longer exists.
    """
    module = sys.modules[name]
    imported = {
        item.__module__
        for item in vars(module).values()
        if is_jitted(item) or (isinstance(item, type) and hasattr(item, "_fields"))
    }
    others = [_source_checksum(other) for other in sorted((imported | {__name__}) - {name})]
    numbers = {key: item for key, item in vars(module).items() if isinstance(item, Number)}
    return crc32(f"{others}{numbers}{inspect.getsource(module)}".encode())


def inlined(function: F) -> F:
    """Compile a kernel that is inlined into its callers, so that passing arrays costs nothing."""
    return kernel(function, inline="always")


def non_allocating(function: F, **options: Any) -> F:
    """Compile a kernel that allocates no memory, and so needs no reference counting for arrays."""
    return kernel(function, _nrt=False, **options)


def prefetch(array: object, index: int) -> None:
    """In a kernel, start loading ``array[index]`` into the CPU's cache. Any index is harmless."""


@overload(prefetch, inline="always", strict=False)
def _compiled_prefetch(array: Any, index: Any) -> Any:
    return lambda array, index: _prefetch_instruction(array, index)


@intrinsic
def _prefetch_instruction(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        # LLVM's hints for a read, with no temporal locality, into the data cache.
        hints = [cgutils.int32_t(hint) for hint in (0, 0, 1)]
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, *hints],
        )
        return context.get_dummy_value()

    return numba.void(array, numba.int64), generate


def thread_count() -> int:
    """The number of threads, as set by ``NUMBA_NUM_THREADS`` or ``numba.set_num_threads``."""
    try:
        numba.threading_layer()
    except ValueError:  # Numba's pool is not running, and get_num_threads would start it.
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Return a context manager that limits BLAS to one thread.

    BLAS's threads gain nothing on small products, and they stall when another core is busy.
    """
    return _libraries().limit(limits=1, user_api="blas")


_libraries = cache(ThreadpoolController)


def in_parallel(task: Callable[[int, int], T], size: int, work: float) -> list[T]:
    """Call ``task(start, stop)`` on ranges that tile ``range(size)``; return results in order."""
    if work < _WORTH_A_THREAD or size < 2:
        return [task(0, size)]
    threads = thread_count()
    pieces = min(size, max(2 * threads, int(work / _LONGEST_PIECE)))
    waiting = deque(range(pieces))
    results = {}

    def take_pieces() -> None:
        while True:
            try:
                piece = waiting.popleft()
            except IndexError:
                return
            results[piece] = task(size * piece // pieces, size * (piece + 1) // pieces)

    # The calling thread takes pieces too, so a pool thread that is slow to wake causes no delay.
    helpers = [_pool(os.getpid(), threads - 1).submit(take_pieces) for _ in range(threads - 1)]
    try:
        take_pieces()
    finally:
        waiting.clear()  # After Ctrl-C, only the pieces that are already running are finished.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[piece] for piece in range(pieces)]


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool without its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix=f"gpmd-{process}")


class _CompileNotice(event.Listener):
    """Logs once that kernels are being compiled, to explain the pause in a first run.

    Numba sends no compile event when it loads a kernel from its cache.
    """

    given = False

    def on_start(self, started: event.Event) -> None:
        if not self.given and started.data["dispatcher"] in _KERNELS:
            self.given = True
            logging.getLogger("gpmd").warning("compiling gpmd's kernels; later runs reuse them")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
