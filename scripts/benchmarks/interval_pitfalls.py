"""How often do the intervals hold the truth where a careless comparison would go wrong?

Most cases use the machine of ``interval_coverage``, whose values come from a dense linear solve.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from gpmd_agent import GPMD, Budget, batched, distill, evaluate, fit
from gpmd_envs import Simulator, TabularEnv
from gpmd_envs.numerics.arrays import Floats, Ints
from scripts.benchmarks import interval_coverage as machine
from scripts.benchmarks.interval_coverage import (
    GAMMA,
    LEVELS,
    REWARDS,
    WEAR,
    Findings,
    exact,
    holds,
    repairs_from,
    threshold,
)

INCOME = np.array([90.0, 90, 70, 40, 10, 0, 0, 0, 10, 40, 70, 90])  # Of each month.
HOURS = np.tile([1.0, 3.0], (LEVELS, 1))  # To run, and to repair.
WEEKS = 200  # Of the sales history.
STRAY = 0.1  # The chance that the random baseline repairs.


def compared(found: Any, value: float, baseline: float) -> Findings:
    return {
        "value": holds(found.interval, value),
        "gain": holds(found.gain_interval, value - baseline),
    }


def start(n: int, rng: np.random.Generator) -> Ints:
    return rng.integers(LEVELS, size=n)


def seasonal(seed: int) -> Findings:
    """A contract pays the mean income in every month. Runs are not whole years."""

    def step(month: Ints, contract: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        income = np.where(contract, INCOME.mean(), INCOME[month])
        return (month + 1) % 12, income + rng.normal(size=len(month))

    farm = Simulator(lambda n, rng: np.zeros(n, int), step, Discrete(12), Discrete(2))
    never, always = batched(np.zeros_like), batched(np.ones_like)
    found = evaluate(
        never, farm, baseline=always, average=True, episodes=50, max_steps=200, seed=seed
    )
    return compared(found, INCOME.mean(), INCOME.mean())


def random_baseline(seed: int, in_model: bool) -> Findings:
    """The interval is that of the learned policy, whether or not it replaced the baseline."""
    rng = np.random.default_rng(seed)
    env = TabularEnv(machine.model()) if in_model else machine.simulator(network=False)
    agent = GPMD(
        env,
        gamma=GAMMA,
        evaluator="exact" if in_model else "replay",
        baseline=batched(lambda wear: (rng.random(len(wear)) < STRAY).astype(int)),
        seed=seed,
    ).learn(4000)
    learner = agent._learner
    found = learner.rejected if agent.keeps_baseline else agent.evaluation
    assert found and found.gain_interval
    learner.keeps_baseline = False
    learner._cache.clear()
    value = exact(agent.action_probabilities(WEAR), REWARDS)
    gain = value - exact(np.tile([1 - STRAY, STRAY], (LEVELS, 1)), REWARDS)
    return {"gain": holds(found.gain_interval, gain)}


def under_vecnormalize(seed: int) -> Findings:
    """The policy is a barely trained PPO model, and the baseline a rule on the raw wear."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    venv = VecNormalize(make_vec_env(partial(machine.simulator, network=True), seed=seed))
    model = PPO("MlpPolicy", venv, n_steps=64, n_epochs=1, seed=seed).learn(64)
    actions = model.predict(venv.normalize_obs(WEAR[:, None]), deterministic=True)[0]
    found = evaluate(model, venv, baseline=repairs_from(2), episodes=100, seed=seed)
    policies = np.eye(2)[actions], threshold(2)
    return compared(found, *(exact(policy, REWARDS, 1.0) for policy in policies))


def baseline_with_duration(seed: int) -> Findings:
    """Only the baseline, which is an agent, says that the steps differ in length."""

    def step(wear: Ints, repair: Ints, rng: np.random.Generator) -> tuple[Any, ...]:
        return *machine.step(wear, repair, rng)[:3], {"hours": HOURS[wear, repair]}

    env = Simulator(start, step, Discrete(LEVELS), Discrete(2))
    agent = GPMD(env, average=True, duration="hours", seed=seed).learn(1000)
    rule = batched(lambda wear: (wear >= 1).astype(int))
    found = evaluate(rule, env, baseline=agent, average=True, episodes=20, max_steps=100, seed=seed)
    policies = threshold(1), agent.action_probabilities(WEAR)
    return compared(found, *(exact(p, REWARDS, 1.0) / exact(p, HOURS, 1.0) for p in policies))


class Shop(gym.Env[int, int]):
    """Each episode replays the next week of a sales history, whatever the seed."""

    observation_space = Discrete(1)  # type: ignore[assignment]
    action_space = Discrete(30)  # type: ignore[assignment]

    def __init__(self, sales: Ints) -> None:
        self.sales = sales
        self.day = 0

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        return 0, {}

    def step(self, stock: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        sold = min(stock, self.sales[self.day % len(self.sales)])
        self.day += 1
        return 0, 3.0 * sold - stock, False, self.day % 7 == 0, {}


def unseeded(seed: int) -> Findings:
    """Demand grows over the history. The two policies share its weeks between them."""
    sales = np.random.default_rng(seed).poisson(np.linspace(6, 14, 7 * WEEKS))
    found = evaluate(
        lambda _: 11, Shop(sales), baseline=lambda _: 6, episodes=WEEKS // 2, seed=seed
    )
    return compared(found, *(7 * (3 * np.minimum(x, sales) - x).mean() for x in (11, 6)))


def after_set_env(seed: int) -> Findings:
    """In the first environment a repair costs more, and a worn machine may not be repaired."""

    def step(wear: Ints, repair: Ints, rng: np.random.Generator) -> tuple[Any, ...]:
        following, reward, ends, _ = machine.step(wear, repair, rng)
        return following, reward - 0.3 * repair, ends

    def masks(wear: Ints) -> Any:
        return np.column_stack([wear >= 0, wear < 3])

    old = Simulator(start, step, Discrete(LEVELS), Discrete(2), masks=masks)
    agent = GPMD(old, gamma=GAMMA, evaluator="replay", seed=seed).learn(2500)
    agent.set_env(machine.simulator(network=False))
    certificate = agent.learn(2500).certificate
    best = max(exact(threshold(level), REWARDS) for level in range(LEVELS + 1))
    gap = best - exact(agent.action_probabilities(WEAR), REWARDS)
    return {
        "gap": holds((0, certificate.gap), gap),
        "gap is finite": bool(np.isfinite(certificate.gap)),
        "likely gap": holds((0, certificate.likely_gap + 1e-9), gap),
    }


def tree_in_other_units(seed: int) -> Findings:
    """A treatment earns x + 0.1, and its cost is a billion times larger or smaller than 1."""
    rng = np.random.default_rng(seed)
    x, action = rng.random(2000), rng.integers(2, size=2000)
    log = {"x": x, "action": action, "reward": action * (x + 0.1) + rng.normal(0, 0.05, 2000)}
    unit = 1e9 if seed % 2 else 1e-9
    budgets = [Budget([0, unit], 0.3 * unit)]
    teacher = fit(
        log, columns={"state": "x"}, bins={"x": 8}, bandit=True, budgets=budgets, seed=seed
    )
    tree = distill(teacher, log, leaves=3, seed=seed)
    assert tree.evaluation
    grid = (np.arange(2000) + 0.5) / 2000
    # A tree that is over its budget refuses to predict, and its intervals must count too.
    table = tree._action_sampler.probabilities(tree._current_policy(), {"x": grid}, None)
    treated = table[:, list(tree.actions).index(1)]
    return {
        "value": holds(tree.evaluation.interval, float(np.mean(treated * (grid + 0.1)))),
        "cost": holds(tree.evaluation.cost_intervals[0], unit * float(treated.mean())),
    }


CASES: dict[str, Callable[[int], Findings]] = {
    "A seasonal long-run average": seasonal,
    "A baseline that draws at random, in runs": partial(random_baseline, in_model=False),
    "A baseline that draws at random, in a model": partial(random_baseline, in_model=True),
    "A baseline under VecNormalize": under_vecnormalize,
    "A baseline with a duration": baseline_with_duration,
    "An environment that its seed does not fix": unseeded,
    "A certificate after set_env": after_set_env,
    "A tree with costs in other units": tree_in_other_units,
}


def findings(case: str, seed: int) -> Findings:
    warnings.simplefilter("ignore")
    return CASES[case](seed)


def main() -> None:
    machine.study(__doc__, "results/interval_pitfalls", CASES, findings)


if __name__ == "__main__":
    main()
