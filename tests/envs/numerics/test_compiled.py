import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from gpmd_envs.numerics import compiled
from gpmd_envs.numerics.compiled import in_parallel
from gpmd_envs.numerics.interpreted import interpret_at_first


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


def printed(program, **settings):
    return subprocess.check_output([sys.executable, "-c", program], env=os.environ | settings)


def test_without_jit_the_same_seed_gives_the_same_rollouts():
    program = (
        "from gpmd_agent import GPMD; from gpmd_agent.evaluators import Rollout\n"
        "for evaluator in (Rollout(), Rollout(2, 5), 'replay'):\n"
        "    agent = GPMD('gpmd/RiverSwim-v0', gamma=0.5, evaluator=evaluator, seed=0)\n"
        "    print(agent.learn(iterations=3).q.round(6))"
    )
    assert printed(program, NUMBA_DISABLE_JIT="1") == printed(program)


def test_a_network_gives_the_same_bits_just_compiled_and_from_the_cache(tmp_path):
    program = (
        "import numpy as np; from gpmd_agent.qfunctions.inference import PlainNetwork\n"
        "network, rng = PlainNetwork(3, [64], 1, 2), np.random.default_rng(0)\n"
        "weights, inputs = rng.random(579, np.float32), rng.random((50, 3), np.float32)\n"
        "network.differentiator(weights, gradient := 0 * weights)(inputs, np.tanh)\n"
        "print(network.predict(weights, inputs).tolist(), gradient.tolist())"
    )
    first, second = (printed(program, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first == second


def test_a_damaged_or_full_cache_only_costs_time(tmp_path):
    program = (
        "import numpy as np, gpmd_envs.numerics.linear as x\n"
        "print(x.average(*np.ones((2, 99999, 2)))[0])"
    )
    full = (
        "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN)\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    )
    cache = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    assert float(printed(full + program, **cache)) == float(printed(program, **cache)) == 2
    for pattern in ("*.nbi", "*.nbc"):
        for path in (damaged := list(tmp_path.rglob(pattern))):
            path.write_bytes(b"")
        assert damaged and float(printed(program, **cache)) == 2
        assert all(path.stat().st_size for path in damaged)


def test_a_numba_without_the_private_hook_leaves_the_kernel_as_it_is():
    kernel = SimpleNamespace(py_func=abs)
    interpret_at_first(kernel)
    assert vars(kernel) == {"py_func": abs}
