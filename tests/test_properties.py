"""What must hold for any model, rule or file. The examples are drawn the same way in every run."""

import gzip
import io
import re
import tracemalloc
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gpmd_agent import GPMD, load, solve
from gpmd_agent.oracle import Oracle
from gpmd_agent.readers.log_table import read_log
from gpmd_agent.regularizers import Bounds, Entropy, Rules
from gpmd_agent.regularizers.base import terms_of
from gpmd_agent.regularizers.tables import Axes
from gpmd_envs import TabularEnv, TabularMDP
from gpmd_envs.files.table import Reading
from reference import continuing, inner_optimum, random_sum, start_value
from shapes import model_of

QUICK = settings(
    max_examples=30,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
pytestmark = pytest.mark.filterwarnings("ignore")
seeds = st.integers(0, 10**6)


@st.composite
def models(draw):
    """Few successors and round rewards, so that loops and ties are common."""
    rng, states, actions = (
        np.random.default_rng(draw(seeds)),
        draw(st.integers(2, 7)),
        draw(st.integers(3, 4)),
    )
    width = draw(st.integers(1, 3))
    rewards = rng.integers(-3, 3, (states, actions)) * draw(st.sampled_from([1e-3, 1.0, 1e3]))
    successors, chances = (
        rng.integers(states, size=(states, actions, width)),
        rng.dirichlet(np.ones(width), (states, actions)),
    )
    return model_of(successors, chances, rewards, range(draw(st.integers(0, 1))))


def scale_of(mdp):
    return np.abs(mdp.rewards).max() or 1.0


@QUICK
@given(seeds, st.sampled_from([0, 1e-6, 0.1, 10]), st.sampled_from([1e-9, 1e-2]))
def test_the_oracles_answer_obeys_the_rules_and_its_gap_is_true(seed, tau, tolerance):
    h, scores = random_sum(seed, (2, 4)), np.random.default_rng(seed).normal(size=(2, 4)).round(1)
    axes = Axes(range(2), range(4))
    oracle = Oracle.checked(terms_of(h, axes), axes, np.arange(2))
    choice = oracle.maximize(scores, tau, tolerance)
    assert np.isfinite(h.value(choice.policy)).all() and choice.gap <= tolerance
    np.testing.assert_allclose(choice.policy.sum(axis=1), 1, atol=1e-12)
    assert inner_optimum(h, scores, tau) - choice.backup(scores, tau).sum() <= 2 * choice.gap + 1e-5


@QUICK
@given(models(), seeds, st.sampled_from(["exact", "rollout", "replay"]))
def test_a_certificate_is_never_below_the_exact_gap(mdp, seed, evaluator):
    h, tau = random_sum(seed, mdp.shape), 0.1 * scale_of(mdp)
    env = gym.wrappers.TimeLimit(TabularEnv(mdp), 10)
    agent = GPMD(env, h, tau=tau, eta=1 / tau, gamma=0.7, evaluator=evaluator, seed=seed).learn(
        iterations=3
    )
    gap = solve(mdp, h, tau=tau, gamma=0.7).value - start_value(mdp, agent.policy, 0.7, h, tau)
    assert -1e-7 * tau <= gap <= agent.certificate.gap + 1e-7 * tau


@settings(QUICK, max_examples=150)
@given(models(), st.sampled_from([Bounds(), Bounds(upper=0.6), Bounds(lower=0.05)]), st.booleans())
def test_an_undiscounted_policy_earns_its_value_and_no_discounted_one_more(mdp, rules, average):
    try:
        found = solve(mdp, rules, **({"average": True} if average else {"gamma": 1}))
    except ValueError as error:
        assert not average and re.search("unbounded|loses forever", str(error))
        return

    def earned(policy):
        chain = (np.eye(mdp.n_states) + np.einsum("sa,sat->st", policy, continuing(mdp))) / 2
        total = (policy * mdp.rewards).sum(axis=1) / 2
        for _ in range(24):  # Doubles the steps of the lazy chain, which has no period.
            total, chain, last = total + chain @ total, chain @ chain, chain @ total
        return mdp.initial @ (last / 2**22 if average else total)

    slack = 1e-4 * scale_of(mdp) * max(1, abs(found.value) / scale_of(mdp))
    assert earned(found.policy) == pytest.approx(found.value, abs=slack)
    if "among policies that end" not in found.certificate.basis:
        assert found.certificate.gap <= slack
        assert earned(solve(mdp, rules, gamma=0.9999).policy) <= found.value + slack


@QUICK
@given(models(), seeds, st.sampled_from([1e-4, 1e5]))
def test_relabelling_states_and_scaling_rewards_with_tau_change_no_policy(mdp, seed, factor):
    order, tau = np.random.default_rng(seed).permutation(mdp.n_states), 0.3 * scale_of(mdp)
    h = random_sum(seed, (1, mdp.n_actions)) + Entropy()
    moves = mdp.transitions.toarray().reshape(*mdp.shape, -1)[order][:, :, order]
    other = TabularMDP(
        moves, factor * mdp.rewards[order], terminal=mdp.terminal[order], layout="SAS"
    )
    policies = (
        solve(mdp, h, tau=tau, gamma=0.8).policy[order],
        solve(other, h, tau=factor * tau, gamma=0.8).policy,
    )
    np.testing.assert_allclose(*policies, atol=1e-3)


labels = st.text(
    st.characters(codec="ascii", min_codepoint=32, max_codepoint=126), min_size=1, max_size=6
)


@QUICK
@given(models(), st.lists(labels.map(str.strip).filter(bool), min_size=7, max_size=7, unique=True))
def test_what_is_written_or_saved_reads_back_the_same(tmp_path, mdp, names):
    names = [f"{name}{'xyzuvwq'[i]}" for i, name in enumerate(names[: mdp.n_states])]
    mdp = TabularMDP(mdp.transitions, mdp.rewards, terminal=mdp.terminal, states=names)
    mdp.to_csv(tmp_path / "model.csv")
    again = TabularMDP.read_csv(tmp_path / "model.csv")
    np.testing.assert_allclose(continuing(again), continuing(mdp), atol=1e-15)
    np.testing.assert_allclose(again.rewards, mdp.rewards, atol=1e-12)
    (found := solve(mdp, gamma=0.5)).save(tmp_path / "solution")
    loaded = load(tmp_path / "solution")
    assert again.states == loaded.states == names and loaded.certificate == found.certificate
    np.testing.assert_array_equal(loaded.action_probabilities(names), found.policy)


@cache
def samples():
    """A file of each kind, to be damaged."""
    frame = pd.DataFrame(
        {
            "state": ["a", "b"],
            "action": "go",
            "next_state": ["b", "a"],
            "probability": 1,
            "reward": [1.5, 2],
        }
    )
    frame = frame.assign(max=1, episode=1, date=["5 Jan 2026", "6/1/2026"])
    found = [
        text := frame.to_csv(index=False).encode(),
        gzip.compress(text, mtime=0),
        frame.to_parquet(),
    ]
    for write in (frame.to_excel, lambda file: np.savez(file, **frame.to_dict("list"))):
        write(file := io.BytesIO())
        found.append(file.getvalue())
    return found


@st.composite
def damaged(draw, originals):
    content = bytearray(draw(st.sampled_from(originals)))
    for _ in range(draw(st.integers(0, 3))):
        place = draw(st.integers(0, len(content)))
        content[place : place + draw(st.integers(0, 8))] = draw(
            st.binary(max_size=4) | labels.map(str.encode)
        )
    return bytes(content)


def within_caps(read, path):
    tracemalloc.start()
    try:
        with suppress(ValueError):
            read(path)
        return tracemalloc.get_traced_memory()[1] < 300e6
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@settings(QUICK, max_examples=200, deadline=60_000)
@given(
    st.data(),
    st.sampled_from([TabularMDP.from_table, Rules, lambda path: read_log(path, Reading())]),
)
def test_any_bytes_give_a_table_or_a_value_error(tmp_path, data, read):
    (tmp_path / "table").write_bytes(data.draw(damaged(samples()) | st.binary()))
    assert within_caps(read, tmp_path / "table")


@settings(QUICK, max_examples=200, deadline=60_000)
@given(st.data(), st.sampled_from(sorted((Path(__file__).parent / "fixtures").glob("*.zip"))))
def test_any_bytes_give_a_policy_or_a_value_error(tmp_path, data, original):
    """Damage inside the archive gets past its checksums."""
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(tmp_path / "saved", "w") as target:
        victim = data.draw(st.sampled_from([*source.namelist(), *["agent.json"] * 20]))
        for name in source.namelist():
            content = source.read(name)
            if name == victim and name.endswith("json") and data.draw(st.booleans()):
                start, end = data.draw(
                    st.sampled_from(
                        [m.span() for m in re.finditer(rb'(?<=: )[\w.]+|"\w+"', content[:3000])]
                    )
                )
                content = (
                    content[:start]
                    + data.draw(
                        st.sampled_from([b"null", b"-1", b"1e99", b'"x"', b"[]", b"{}", b"9" * 12])
                    )
                    + content[end:]
                )
            elif name == victim:
                content = data.draw(damaged([content]))
            target.writestr(name, content)
    assert within_caps(load, tmp_path / "saved")
