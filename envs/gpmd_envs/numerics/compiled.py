"""How kernels are compiled, cached and spread over threads.

Kernels release the GIL and run on an ordinary thread pool, in bounded pieces. Numba's own
``parallel=True`` is not used: its OpenMP runtime aborts in forked workers, and a parallel region
cannot be interrupted.
"""

import inspect
import logging
import os
import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar
from zlib import crc32

import numba
from llvmlite import ir
from numba.core import cgutils, event
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, is_jitted
from threadpoolctl import ThreadpoolController

from gpmd_envs.numerics.interpreted import always_interpreted, interpret_at_first

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

# Work is counted in table entries visited, a nanosecond or a few each.
_WORTH_A_THREAD = 1_000_000
# The most work in one piece, which Ctrl-C cannot interrupt.
_LONGEST_PIECE = 10_000_000


def kernel(function: F, interpretable: bool = True, **options: Any) -> F:
    """Compile ``function`` once that is worth the time, and keep the machine code on disk where
    possible.

    Until then, calls on small arrays run the very same code in Python. Both ways give the same
    bits, so a kernel must not rely on wrapping integers unless it is not ``interpretable``.
    """
    if numba.config.DISABLE_JIT:
        return always_interpreted(function, interpretable)
    compiled = numba.njit(function, nogil=True, error_model="numpy", **options)
    with suppress(OSError, RuntimeError):  # The source is in an archive, or no folder is writable.
        function.__qualname__ += f"_{_source_checksum(function.__module__):08x}"  # Names the file.
        compiled._cache = _Cache(function)
    if interpretable:
        interpret_at_first(compiled)
    return compiled


class _Cache(FunctionCache):
    """A cache only saves time, so a damaged file or a full disk costs no more than that."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        try:
            super().save_overload(signature, data)
        except Exception:
            with suppress(OSError):  # The index may now name a file that holds other code.
                self.flush()


@cache
def _source_checksum(name: str) -> int:
    """A checksum of a module, and of those whose kernels it imports.

    Numba's own check misses a change to a kernel in another file, and makes it only after loading
    an index that may name classes which are gone. Either would break an upgrade.
    """
    module = sys.modules[name]
    imported = {item.__module__ for item in vars(module).values() if is_jitted(item)} - {name}
    others = [_source_checksum(other) for other in sorted(imported)]
    return crc32(f"{others}".encode(), crc32(Path(inspect.getfile(module)).read_bytes()))


def always_compiled(function: F, **options: Any) -> F:
    """A kernel that relies on wrapping integers or a sum's order, so it is always compiled."""
    return kernel(function, interpretable=False, **options)


def inlined(function: F) -> F:
    """A kernel that is pasted into its callers, so that passing it arrays costs nothing."""
    return kernel(function, inline="always")


def non_allocating(function: F, **options: Any) -> F:
    """A kernel that allocates nothing, and so can skip counting references to its arrays."""
    return kernel(function, _nrt=False, **options)


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """In a kernel, start loading ``array[index]`` into the cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        hints = [cgutils.int32_t(hint) for hint in (0, 0, 1)]  # To read, once, as data.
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
    except ValueError:  # Numba's own pool is not running, and asking it would start it.
        return numba.config.NUMBA_NUM_THREADS
    return numba.get_num_threads()


def one_blas_thread() -> AbstractContextManager[Any]:
    """BLAS's threads gain nothing on small products, and stall when another core is busy."""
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

    # The caller works too, so a helper that is slow to wake delays nothing.
    helpers = [_pool(os.getpid(), threads - 1).submit(take_pieces) for _ in range(threads - 1)]
    try:
        take_pieces()
    finally:
        waiting.clear()  # After Ctrl-C, only the pieces in hand are finished.
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [results[piece] for piece in range(pieces)]


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool without its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix=f"gpmd-{process}")


@cache
def _remove_stale(folder: str | None, package: str) -> None:
    """Delete what is cached of a package's kernels that have changed or are gone.

    Beside the package, so are the leftovers in the folders of modules that have moved.
    """
    root = Path(inspect.getfile(sys.modules[package.partition(".")[0]])).parent
    with suppress(OSError):
        for path in [*root.rglob("__pycache__/*.nb[ic]")]:
            if not path.parent.with_name(f"{path.name.partition('.')[0]}.py").exists():
                path.unlink()
        source = Path(inspect.getfile(sys.modules[package])).parent
        for path in list(Path(folder).glob("*.nb[ic]")) if folder else ():
            module = path.name.partition(".")[0]
            changed = (
                f"{package}.{module}" in sys.modules
                and f"_{_source_checksum(f'{package}.{module}'):08x}-" not in path.name
            )
            if changed or not (source / f"{module}.py").exists():
                path.unlink()


class _CompileNotice(event.Listener):
    """Explains the pause of a first run. Loading from the cache raises no such event."""

    given = False

    def on_start(self, started: event.Event) -> None:
        kernel = started.data["dispatcher"]
        if kernel.py_func.__module__.startswith("gpmd_"):
            _remove_stale(kernel.stats.cache_path, kernel.py_func.__module__.rpartition(".")[0])
        if not self.given and started.data["dispatcher"].py_func.__module__.startswith("gpmd_"):
            self.given = True
            logging.getLogger("gpmd").warning("compiling gpmd's kernels; later runs reuse them")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
