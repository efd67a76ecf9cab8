import os
import subprocess
import sys
import threading

import pytest

from gpmd_envs.numerics import compiled
from gpmd_envs.numerics.compiled import in_parallel


@pytest.mark.parametrize("threads", [1, 3])
def test_pieces_tile_the_range_in_order(monkeypatch, threads):
    monkeypatch.setattr(compiled, "thread_count", lambda: threads)
    pieces = in_parallel(range, 1000, 1e9)
    assert len(pieces) == 100 and [i for piece in pieces for i in piece] == list(range(1000))


def test_ctrl_c_leaves_the_other_pieces_undone(monkeypatch):
    monkeypatch.setattr(compiled, "thread_count", lambda: 1)
    begun = []

    def task(start, stop):
        begun.append(start)
        if len(begun) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        in_parallel(task, 1000, 1e9)
    assert begun == [0, 10, 20]


def test_an_error_in_another_thread_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(compiled, "thread_count", lambda: 2)
    caller, failed = threading.current_thread(), threading.Event()

    def task(start, stop):
        if threading.current_thread() is not caller:
            failed.set()
            raise MemoryError
        failed.wait(60)

    with pytest.raises(MemoryError):
        in_parallel(task, 1000, 1e9)


def test_a_cached_kernel_follows_a_change_to_one_that_it_imports(tmp_path):
    head = "from gpmd_envs.numerics.compiled import kernel\n"
    (tmp_path / "outer.py").write_text(
        head + "from inner import size\n@kernel\ndef twice(): return 2 * size()\n"
    )
    for size in (1, 21):
        (tmp_path / "inner.py").write_text(head + f"@kernel\ndef size(): return {size}\n")
        printed = subprocess.check_output(
            [sys.executable, "-c", "from outer import twice; print(twice())"], cwd=tmp_path
        )
        assert int(printed) == 2 * size


def test_a_small_problem_compiles_nothing_and_a_compile_clears_out_old_kernels(tmp_path):
    def cached(program):
        settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", program], env=settings, check=True)
        return sorted(tmp_path.rglob("*.nbi"))

    assert not cached("import gpmd_agent as g; g.solve('gpmd/RiverSwim-v0', gamma=0.5)")
    large = "import numpy as np, gpmd_envs.numerics.linear as x; x.average(*np.ones((2, 99999, 2)))"
    (current,) = cached(large)
    for name in ("linear._average_00000000-1.py311.nbi", "gone.kernel_00000000-1.py311.nbi"):
        current.with_name(name).touch()
    current.unlink()
    assert cached(large) == [current]
