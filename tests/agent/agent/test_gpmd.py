import json
import os
import signal
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from gpmd_agent import GPMD
from gpmd_agent.evaluators import Noisy, Rollout
from gpmd_agent.oracle import Oracle
from gpmd_agent.regularizers import Bounds, Entropy, Tsallis
from gpmd_envs import TabularEnv
from reference import catalogue, small_mdp
from toys import Largest, Opaque

FIXTURES = Path(__file__).parents[2] / "fixtures"


def small_env(seed=0):
    return gym.wrappers.TimeLimit(TabularEnv(small_mdp(seed)), 20)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gamma": 1.5}, r"gamma must be a number in \[0, 1\]"),
        ({"eta": 0}, "eta must be"),
        ({"eps_opt": np.nan}, "eps_opt must be"),
        ({"seed": -1}, "seed must be"),
        ({"evaluator": "magic"}, "evaluator must be one of 'auto'"),
        ({"regularizer": Entropy()}, "needs tau"),
        ({"regularizer": Entropy(), "tau": -1}, "tau must be"),
        (
            {"regularizer": Bounds(upper=0.2), "evaluator": "replay"},
            "caps in state 0 add up to 0.8",
        ),
    ],
)
def test_bad_settings_are_refused_before_any_step(settings, message):
    with pytest.raises(ValueError, match=message):
        GPMD(small_env(), **settings)


def test_auto_reads_a_table_only_where_it_is_known_to_be_true():
    envs = (
        small_env(),
        gym.wrappers.TransformReward(small_env(), abs),
        "FrozenLake-v1",
        Opaque(small_env()),
    )
    assert [GPMD(env).evaluator.name for env in envs] == ["rollout", "replay", "replay", "replay"]


def test_predict_samples_the_policy_one_at_a_time_or_in_batches():
    agent = GPMD(small_env(), Entropy(), tau=0.3, evaluator="exact", seed=0).learn()
    actions, state = agent.predict(np.full(20_000, 2))
    assert (
        state is None
        and stats.chisquare(np.bincount(actions), 20_000 * agent.policy[2]).pvalue > 1e-3
    )
    for observation in (2, np.int32(2), np.array(2)):
        action, _ = agent.predict(observation, deterministic=True)
        assert action.shape == () and action == agent.policy[2].argmax()
    with pytest.raises(ValueError, match="observation -1 is outside its space"):
        agent.predict(-1)


@pytest.mark.parametrize(
    "rule", [Bounds(upper={(0, a): 0.6 for a in range(4)}), Bounds({(0, a): 0.1 for a in range(4)})]
)
def test_deterministic_samples_where_greed_would_break_a_rule(rule):
    agent = GPMD(small_env(), rule, evaluator="exact", seed=0).learn()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ruled, free = (agent.predict(np.full(5000, s), deterministic=True)[0] for s in (0, 1))
        agent.learn(iterations=1).predict(0, deterministic=True)
    np.testing.assert_allclose(np.bincount(ruled, minlength=4) / 5000, agent.policy[0], atol=0.03)
    assert len(set(free)) == 1 and len(caught) == 1 and "state 0" in str(caught[0].message)


def test_a_mask_moves_the_mass_to_the_next_best_within_the_caps():
    agent = GPMD(small_env(), Bounds(upper=0.6), evaluator="exact").learn()
    order = np.argsort(-agent.q[0])
    p = agent.action_probabilities(0, action_masks=np.arange(4) != order[0])
    np.testing.assert_allclose(p[order], [0, 0.6, 0.4, 0], atol=1e-12)
    with pytest.raises(ValueError, match="caps in state 0 add up to 0.6"):
        agent.predict(0, action_masks=[1, 0, 0, 0])


def test_plain_callbacks_see_iterations_or_steps_and_can_stop_the_run():
    agent = GPMD(small_env(), seed=0).learn(callback=lambda agent: len(agent.history) < 3)
    assert (len(agent.history), agent.stop_reason) == (3, "callback")
    agent = GPMD(Opaque(small_env()), seed=0)
    agent.learn(callback=lambda locals_, globals_: locals_["self"].num_timesteps < 50)
    assert agent.num_timesteps == 50


@pytest.mark.parametrize(
    "evaluator", ["rollout", Rollout(30, 9, shared=False), "exact", Noisy(0.1)]
)
@pytest.mark.parametrize("algorithm", ["gpmd", "adaptive", "pmd"])
def test_saving_loading_and_going_on_equals_an_unbroken_run(tmp_path, evaluator, algorithm):
    parts = catalogue(0, (6, 4))
    h = 0.5 * parts["kl"] + parts["bounds"] + Tsallis(1.5) + Bounds(upper={(2, 0): 0.9})
    unbroken, broken = (
        GPMD(
            small_env(),
            h,
            tau=0.1,
            eta=5.0,
            gamma=0.6,
            evaluator=evaluator,
            algorithm=algorithm,
            seed=3,
        )
        for _ in range(2)
    )
    unbroken.learn(iterations=40)
    broken.learn(10_001, iterations=17).save(tmp_path / "agent")  # With samples, within a batch.
    loaded = GPMD.load(tmp_path / "agent", small_env())
    assert loaded.history == broken.history and repr(loaded.regularizer) == repr(h)
    loaded.learn(iterations=40 - len(loaded.history))
    np.testing.assert_array_equal(loaded.policy, unbroken.policy)
    assert (loaded.num_timesteps, loaded.certificate) == (
        unbroken.num_timesteps,
        unbroken.certificate,
    )


@pytest.mark.parametrize("evaluator", ["rollout", "replay", "trajectory"])
def test_a_loaded_agent_answers_and_learns_without_being_given_its_env(tmp_path, evaluator):
    agent = GPMD(
        gym.make("gpmd/Inventory-v0", capacity=5), gamma=0.8, evaluator=evaluator, seed=0
    ).learn(3000)
    agent.save(tmp_path / "agent.zip")
    loaded = GPMD.load(tmp_path / "agent")
    assert loaded.certificate == agent.certificate and np.array_equal(loaded.q, agent.q)
    loaded.save(tmp_path / "again")
    np.testing.assert_array_equal(
        GPMD.load(tmp_path / "again").learn(3000).policy, agent.learn(3000).policy
    )


def test_ctrl_c_between_the_estimate_and_the_update_loses_nothing(monkeypatch):
    agent, unbroken = (GPMD(small_env(), seed=0).learn(iterations=3) for _ in range(2))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            Oracle, "maximize", lambda *_: signal.default_int_handler(signal.SIGINT, None)
        )
        agent.learn(iterations=1)
    assert (len(agent.history), agent.stop_reason) == (3, "interrupted")
    np.testing.assert_array_equal(agent.learn(iterations=4).q, unbroken.learn(iterations=4).q)
    assert agent.num_timesteps == unbroken.num_timesteps


@pytest.mark.parametrize("evaluator", ["exact", "replay"])
def test_a_users_own_regularizer_is_needed_again_only_to_learn(tmp_path, evaluator):
    h = 2 * Largest() + Bounds(upper=0.7)
    agent = GPMD(small_env(), h, tau=0.1, gamma=0.5, evaluator=evaluator, seed=0).learn(
        iterations=2
    )
    agent.save(tmp_path / "agent")
    bare = GPMD.load(tmp_path / "agent", small_env())
    np.testing.assert_array_equal(bare.action_probabilities(1), agent.policy[1])
    with pytest.raises(ValueError, match="regularizer=Largest"):
        bare.learn(iterations=1)
    whole = GPMD.load(tmp_path / "agent", small_env(), regularizer=h)
    np.testing.assert_array_equal(
        whole.learn(iterations=1).policy, agent.learn(iterations=1).policy
    )


def test_cut_off_foreign_and_newer_files_get_clear_errors(tmp_path):
    path = tmp_path / "agent"
    GPMD(small_env()).learn(iterations=1).save(path)
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        assert {Path(name).suffix for name in archive.namelist()} == {".json", ".npy"}
        damaged = whole.replace(archive.read("0.npy")[-8:], b"8 others", 1)
    for content, message in (
        (whole[:-30], "cut off"),
        (b"", "cut off"),
        (damaged, "damaged"),
        (b"\x80\x04.", "not a saved"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            GPMD.load(path)
    for name, message in (("data", "not a saved"), ("agent.json", "version 99, which is newer")):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, json.dumps({"format": "gpmd-agent", "version": 99}))
        with pytest.raises(ValueError, match=message):
            GPMD.load(path)


def test_another_environment_is_refused_on_loading(tmp_path):
    GPMD(small_env()).learn(iterations=1).save(tmp_path / "agent")
    for env, message in (
        (small_env(1), "not the one"),
        ("FrozenLake-v1", "observation space is Discrete"),
    ):
        with pytest.raises(ValueError, match=message):
            GPMD.load(tmp_path / "agent", env)
    with pytest.raises(ValueError, match=r"GPMD.load\(path, env\)"):
        GPMD.load(tmp_path / "agent").learn()


def test_a_failed_write_leaves_the_last_file_whole(tmp_path, monkeypatch):
    agent = GPMD(small_env()).learn(iterations=1)
    agent.save(tmp_path / "agent")

    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        agent.learn(iterations=1).save(tmp_path / "agent")
    assert len(GPMD.load(tmp_path / "agent").history) == 1 and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("evaluator", ["rollout", "replay", "trajectory", "exact"])
def test_agents_of_format_1_open_whole_and_go_on(evaluator):
    expected = json.loads((FIXTURES / "format-1.json").read_text())[evaluator]
    agent = GPMD.load(FIXTURES / f"format-1-{evaluator}.zip")
    assert (agent.policy.tolist(), agent.num_timesteps) == (
        expected["policy"],
        expected["timesteps"],
    )
    assert len(agent.learn(iterations=2).history) == expected["iterations"] + 2
    assert agent.policy.max() <= 0.9


def test_importing_is_light_and_learning_never_imports_torch():
    program = """
import sys, gymnasium, gpmd_agent.cli
assert "gpmd/RandomMDP-v0" in gymnasium.registry
try:
    gpmd_agent.cli.main()
except SystemExit:
    print([name for name in ("numba", "matplotlib") if name in sys.modules])
gpmd_agent.GPMD("FrozenLake-v1").learn(100, callback=print).predict(0)
print([name for name in ("torch", "matplotlib") if name in sys.modules])
"""
    out = subprocess.run(
        [sys.executable, "-c", program, "--help"], capture_output=True, text=True, check=True
    ).stdout
    assert "evaluate" in out and out.splitlines().count("[]") == 2
