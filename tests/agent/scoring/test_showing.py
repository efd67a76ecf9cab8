"""An evaluation's runs, its recorded steps, its printed lines and its figure."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import polars as pl
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from matplotlib.image import imread

from gpmd_agent import GPMD, Budget, batched, evaluate, fit, load, solve
from gpmd_agent.runs.wording import estimate_in_words
from gpmd_envs import Quantities, Simulator

EXAMPLES = Path(__file__).parents[3] / "examples"
DAYS = 6


def step(stock, orders, rng):
    demand = rng.poisson(2, len(stock))
    left = np.clip(stock + orders - demand, 0, 9)
    lost = np.maximum(demand - stock - orders, 0)
    return left, -1.0 * left - 3 * lost, left > 6, {"demand": demand, "lost": lost}


def shop():
    def start(n, rng):
        return rng.integers(3, size=n)

    return Simulator(start, step, Discrete(10), Discrete(5), max_episode_steps=DAYS)


def ordinary():
    return gym.wrappers.TransformReward(shop(), float)


def vector():
    return gym.vector.SyncVectorEnv([ordinary] * 3)


def up_to(stock):
    return max(3 - stock, 0)


def always(stock):
    return 4


@pytest.mark.parametrize("make", [shop, ordinary, vector])
def test_recorded_steps_replay_to_each_runs_return(make):
    result = evaluate(up_to, make(), baseline=always, episodes=8, record=5)
    steps = pd.DataFrame(result.steps)
    assert list(steps) == [
        *("policy", "run", "step", "observation", "action", "reward", "demand", "lost")
    ]
    assert result.returns.mean() == pytest.approx(result.value)
    assert (result.returns - result.baseline_returns).mean() == pytest.approx(result.gain)
    sides = ("policy", up_to, result.returns), ("baseline", always, result.baseline_returns)
    for name, rule, returns in sides:
        own = steps[steps.policy == name]
        assert len(returns) == 8
        assert own.groupby("run").reward.sum().tolist() == returns[:5].tolist()
        assert own.action.tolist() == list(map(rule, own.observation))
        for _, run in own.groupby("run"):
            left = np.clip(run.observation + run.action - run.demand, 0, 9).tolist()
            assert run.step.tolist() == list(range(len(run)))
            assert run.observation.tolist()[1:] == left[:-1]
            assert len(run) == DAYS or left[-1] > 6
    both = steps.pivot(index=["run", "step"], columns="policy", values="demand").dropna()
    assert (both.policy == both.baseline).all()


@pytest.mark.parametrize("make", [shop, ordinary])
def test_recording_changes_no_figure(make):
    how = {"average": True, "max_steps": 50, "episodes": 6}
    plain, recorded = evaluate(up_to, make(), **how), evaluate(up_to, make(), record=99, **how)
    assert plain.steps is None and plain.baseline_returns is None
    assert recorded.returns.tolist() == plain.returns.tolist()
    assert set(recorded.steps["run"]) == set(range(6))
    assert set(recorded.steps["policy"]) == {"policy"}


class Untidy(gym.Env):
    """Its info changes from step to step, and it reuses its arrays."""

    observation_space = Dict(level=Box(0, 9, (2,)), day=Discrete(9))
    action_space = Box(0, 1, (1,))

    def reset(self, seed=None, options=None):
        self.seen = {"level": np.zeros(2, np.float32), "day": 0}
        return self.seen, {}

    def step(self, action):
        self.seen["level"] += 1
        self.seen["day"] += 1
        info = {"reward": 7, "levels": self.seen["level"], "queue": [1] * self.seen["day"]}
        if self.seen["day"] == 2:
            info |= {"note": "late", "end": {"ok": True}, "nothing": None}
        return self.seen, 1.0, self.seen["day"] == 2, False, info


def test_any_observation_and_info_become_columns_that_polars_takes():
    steps = evaluate(lambda seen: [0.5], Untidy(), episodes=2, record=1).steps
    table = pl.DataFrame(steps, nan_to_null=True).to_dict(as_series=False)
    assert table == {
        "policy": ["policy"] * 2,
        "run": [0, 0],
        "step": [0, 1],
        "observation[level][0]": [0, 1],
        "observation[level][1]": [0, 1],
        "observation[day]": [0, 1],
        "action[0]": [0.5, 0.5],
        "reward": [1, 1],
        "info[reward]": [7, 7],
        "levels[0]": [1, 2],
        "levels[1]": [1, 2],
        "queue[0]": [1, 1],
        "queue[1]": [None, 1],
        "note": ["", "late"],
        "end[ok]": [None, 1],
    }


def test_a_model_and_a_log_have_no_runs(tmp_path):
    plan = solve(EXAMPLES / "pump.csv", gamma=0.9)
    for source in EXAMPLES / "pump.csv", EXAMPLES / "pump_log.csv":
        result = evaluate(plan, source, gamma=0.9)
        assert result.returns is result.baseline_returns is result.steps is None
        assert result.plot().axes[0].lines[1].get_xdata() == [result.value]
        with pytest.raises(ValueError, match="none are played in a model or a log"):
            evaluate(plan, source, gamma=0.9, record=1)
    assert "better than the logged behaviour" in str(result)


def test_the_baselines_costs_are_what_it_spends_as_the_policy():
    budgets = [Budget("lost", 1, "step"), Budget("demand", 9), Budget("demand", 3, "step")]
    how = {"budgets": budgets, "episodes": 50, "max_steps": 40}
    both, alone = evaluate(up_to, shop(), baseline=always, **how), evaluate(always, shop(), **how)
    assert both.baseline_costs.tolist() == alone.costs.tolist()
    assert both.baseline_cost_intervals == alone.cost_intervals
    assert both.costs == pytest.approx([0.22, 2 * DAYS, 2], rel=0.25)


def test_an_agents_own_runs_are_saved_with_it(tmp_path):
    agent = GPMD(shop(), gamma=0.5, evaluator="replay", baseline=always, seed=0).learn(2000)
    agent.save(tmp_path / "agent.zip")
    loaded = load(tmp_path / "agent.zip", baseline=always).evaluation
    assert loaded.returns.mean() == pytest.approx(agent.evaluation.value)
    assert str(loaded) == str(agent.evaluation)


def test_an_evaluation_prints_its_verdicts():
    budgets = [Budget("lost", 5), Budget("demand", 1, "step")]
    result = evaluate(always, shop(), baseline=up_to, budgets=budgets, episodes=50, max_steps=40)
    measured, value, gain, kept, over = str(result).splitlines()
    assert measured.endswith("the mean episode return of 50 runs of at most 6 steps")
    assert value.startswith(f"value     {result.value:.4g} (95% interval ")
    assert gain.endswith("worse than the baseline")
    assert kept.startswith("budget 1  lost is ") and kept.endswith("limit of 5: kept")
    assert "demand per step" in over and over.endswith("over the limit")


def test_a_fit_prints_its_gain_and_its_budget():
    result = fit(EXAMPLES / "pump_log.csv", gamma=0.9, budgets=[Budget(1.0, 20)])
    _, value, gain, budget = str(result).splitlines()
    assert value.split()[1] == f"{result.value:.4g}"
    assert gain.split()[1] == f"{result.gain:+.4g}" and gain.endswith("the logged behaviour")
    assert budget.endswith("against a limit of 20: kept")


@pytest.mark.parametrize(
    ("value", "interval", "text"),
    [
        (1 / 3, (0.2, 0.5), "0.3333 (95% interval 0.2 to 0.5)"),
        (100.0123, (100.0101, 100.0145), "100.0123 (95% interval 100.0101 to 100.0145)"),
        (1234567.8, (1e6, np.inf), "1,234,568 (95% interval 1,000,000 to inf)"),
        (-0.0, (0.0, 0.0), "0"),
    ],
)
def test_a_figure_has_the_digits_that_its_interval_needs(value, interval, text):
    assert estimate_in_words(value, interval) == text


def titled(figure):
    return {axes.get_title("left"): axes for axes in figure.axes}


def test_the_figure_shows_each_columns_median_and_each_limit(tmp_path):
    how = {"baseline": always, "budgets": [Budget("lost", 5)], "episodes": 41, "record": 41}
    result = evaluate(up_to, shop(), **how)
    panels = titled(result.plot(tmp_path / "figure.png"))
    assert imread(tmp_path / "figure.png").std() > 0.05
    steps = pd.DataFrame(result.steps).query("policy == 'policy'")
    for name in "observation", "action", "reward", "demand", "lost":
        median, mean = (line.get_ydata() for line in panels[name].lines[-2:])
        assert median.tolist() == steps.groupby("step")[name].median().tolist()
        assert mean == pytest.approx(steps.groupby("step")[name].mean().to_numpy())
    assert panels["Budget, against its limit of 5"].lines[-1].get_xdata() == [5, 5]
    assert "stock" in titled(result.plot(names={"observation": "stock"}))
    with pytest.raises(ValueError, match="the recorded panels are"):
        result.plot(names={"stock": "units"})
    ahead = np.sum(result.returns > result.baseline_returns)
    assert f"Gain: ahead in {ahead} of 41 runs" in panels


def test_the_figure_pools_the_rows_of_a_large_observation():
    rows = np.column_stack([np.arange(41.0), np.full(41, 3.0)])
    shops = Simulator(
        lambda n, rng: np.tile(rows, (n, 1, 1)),
        lambda states, amounts, rng: (states, amounts.sum(axis=1)),
        Box(0, 50, (41, 2)),
        Quantities(0, [5] * 41),
        max_episode_steps=3,
    )
    rule = batched(lambda states: states[..., 1])
    panels = titled(evaluate(rule, shops, episodes=5, record=2).plot())
    medians = {name: axes.lines[-2].get_ydata()[0] for name, axes in list(panels.items())[1:]}
    assert medians == {
        "observation[:][0], 41 entries pooled": 20,
        "observation[:][1], 41 entries pooled": 3,
        "action[:], 41 entries pooled": 3,
        "reward": 123,
    }
