import os
import subprocess
import sys
import threading

import numba
import pytest
from numba.experimental import jitclass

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


def test_a_cached_kernel_follows_a_change_to_a_named_tuple_that_it_imports(tmp_path):
    (tmp_path / "outer.py").write_text(
        "from gpmd_envs.numerics.compiled import kernel\nfrom inner import Pair\n"
        "@kernel\ndef width(pair): return pair.high - pair.low\n"
    )
    program = "from outer import Pair, width; print(width(Pair(low=1, high=5)))"
    for fields in ("low high", "high low"):
        (tmp_path / "inner.py").write_text(
            f"from collections import namedtuple\nPair = namedtuple('Pair', {fields!r})\n"
        )
        assert int(subprocess.check_output([sys.executable, "-Bc", program], cwd=tmp_path)) == 4


def test_a_cached_kernel_follows_a_change_to_a_number_that_it_imports(tmp_path):
    (tmp_path / "outer.py").write_text(
        "from gpmd_envs.numerics.compiled import kernel\nfrom inner import SIZE\n"
        "@kernel\ndef twice(): return 2 * SIZE\n"
    )
    program = "from outer import twice; print(twice())"
    for size in (1, 21):
        (tmp_path / "inner.py").write_text(f"SIZE = {size}\n")
        found = subprocess.check_output([sys.executable, "-Bc", program], cwd=tmp_path)
        assert int(found) == 2 * size


def test_the_users_own_jitclass_and_generated_function_still_compile():
    @jitclass([("level", numba.float64)])
    class Tank:
        def __init__(self, level):
            self.level = level

    assert Tank(3.0).level == 3
    assert numba.njit(eval("lambda x: 2 * x", {}))(4) == 8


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
