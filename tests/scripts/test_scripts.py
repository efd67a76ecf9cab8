"""Each experiment's quick version, run from its command line, and judged on its numbers."""

import csv
import json
import pkgutil
import subprocess
import sys
from functools import partial
from importlib import import_module
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from gpmd_agent import Budget, batched, evaluate, theory
from scripts.comparisons import compare_deep
from scripts.comparisons.contest import vectors
from scripts.comparisons.contest.methods import train_gpmd
from scripts.comparisons.contest.scoring import ContestEnv
from scripts.problems import ordinary, textbook, with_rules

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]


def module_of(script):
    (path,) = ROOT.glob(f"scripts/*/{script}.py")
    return f"scripts.{path.parent.name}.{script}"


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(script, *flags, apart=False):
        """In this process, which saves seconds of imports, unless it needs one ``apart``."""
        command = [module_of(script), "--quick", "--out", str(tmp_path), *flags]
        if apart:
            subprocess.run([sys.executable, "-m", *command], cwd=ROOT, check=True)
        else:
            monkeypatch.setattr(sys, "argv", command)
            import_module(command[0]).main()
        assert "numba" in json.loads((tmp_path / "settings.json").read_text())["versions"]
        return {
            path.stem: list(csv.DictReader(path.read_text().splitlines()))
            for path in tmp_path.glob("*.csv")
        }

    return run


def test_the_error_floor_is_quadratic_and_under_the_bound(run, tmp_path):
    tables = run("error_floor")
    rows, slopes = (
        tables["error_floor"],
        {row["source"]: float(row["slope"]) for row in tables["slopes"]},
    )
    assert all(
        row["levelled"] == "True" and float(row["floor"]) <= float(row["bound"]) for row in rows
    )
    assert 1.8 < slopes["noise"] < 2.2 and 0.9 < slopes["oracle"] < 1.1
    assert slopes["rollouts"] > 1.5 and slopes["rollouts, log barrier"] > 1.5
    errors = [float(row["eps_eval"]) for row in rows if row["source"] == "noise"]
    assert (
        max(errors) / min(errors) > 9999 and (tmp_path / "error_floor.png").stat().st_size > 10_000
    )
    assert (tmp_path / "slopes.png").stat().st_size > 10_000
    by_step = [
        float(row["floor"]) for row in rows if row["source"] == "step size" and row["seed"] == "0"
    ]
    assert by_step == sorted(by_step)


def test_the_floor_of_rollouts_is_quadratic_once_their_error_is_below_tau():
    script = vars(import_module(module_of("error_floor")))
    small = {"n_states": 20, "n_actions": 5}
    task = "gpmd/RandomMDP-v0", small, "entropy", 0.2, 0.8, "rollouts"
    rows = [
        {"size": n, **script["measure"](*task, n, 5.0, seed)}
        for n in (30, 300, 3000)
        for seed in range(4)
    ]
    assert script["fitted_slope"](rows, "eps_eval")["slope"] == pytest.approx(2, abs=0.15)


def test_a_point_above_the_bound_fails_the_script(run, monkeypatch):
    monkeypatch.setattr(theory, "theorem2", lambda *_, **__: theory.Bound(0.0, 0.0))
    flags = "--seeds 1 --env gpmd/RiverSwim-v0 --regularizer entropy --tau 1"
    with pytest.raises(SystemExit, match="above Theorem 2's bound"):
        run("error_floor", *flags.split())


def test_gpmd_converges_and_pmd_does_not_stall(run):
    tables = run("reproduce_paper")
    for row in tables["summary"]:
        assert float(row["final_error"]) < (1e-9 if row["algorithm"] == "gpmd" else 1e-4)
    assert all(0 < float(row["error"]) <= float(row["bound"]) for row in tables["adaptive"])


def test_the_contest_scores_every_method_on_the_same_steps(run):
    rows = {row["method"]: row for row in run("compare_sb3")["summary"]}
    assert set(rows) == {"GPMD", "PPO", "A2C", "DQN", "Q-learning"}
    assert {row["steps"] for row in rows.values()} == {"2048"}
    assert float(rows["GPMD"]["return"]) == -13 > float(rows["PPO"]["return"])
    assert float(rows["PPO"]["uniform"]) == pytest.approx(-2079.1, abs=0.1)


@pytest.mark.parametrize("task", ["Taxi-v4", "gpmd/RandomMDP-v0", "gpmd/ConstrainedMDP-v0"])
def test_gpmd_takes_all_of_the_contests_steps_through_the_same_environment(task, monkeypatch):
    actions = []
    step = ContestEnv.step
    monkeypatch.setattr(ContestEnv, "step", lambda env, a: actions.append(a) or step(env, a))
    train_gpmd(task, 0.9, 0, [100, 300], lambda steps, policy: None)
    assert len(actions) == 300


def test_a_deep_baseline_has_its_defaults_too_and_at_least_the_time_of_gpmd():
    allowed = {}

    def curve(task, method, steps, target, seed, most_seconds):
        allowed[task, method] = most_seconds
        seconds = 50.0 + seed if task == "LunarLander-v3" else 5.0
        point = {"steps": steps, "seconds": seconds, "return": 0.0}
        return [point | {"breaches": 0, "breaches_in_play": 0}]

    sweep = SimpleNamespace(run=lambda _, runs: [curve(**each) for each in runs])
    tasks = {task: compare_deep.TASKS[task] for task in ("CartPole-v1", "LunarLander-v3")}
    compare_deep.contest(sweep, tasks, compare_deep.METHODS, 3, 30.0)
    for method in ("DQN", "DQN default", "PPO", "PPO default"):
        assert [allowed[task, method] for task in tasks] == [30.0, 52.0]


def test_survival_rises_with_the_distance_from_the_clinicians(run):
    curves = {}
    for row in run("icu_sepsis_tradeoff")["icu_sepsis"]:
        curves.setdefault(row["policy"], []).append(
            [float(row[key]) for key in ("survival", "distance", "highest_doses")]
        )
    free, capped, (clinicians,), (optimal,) = map(np.array, curves.values())
    assert [clinicians[0], optimal[0]] == pytest.approx([0.7818, 0.8751], abs=1e-4)
    assert (np.diff(free[:, :2], axis=0) < 0).all() and clinicians[0] < free[-1, 0] < free[
        0, 0
    ] <= optimal[0]
    assert capped[0, 0] < free[0, 0] and capped[0, 2] < free[0, 2]


def test_the_benchmarks_peers_give_our_answers(run):
    tables = run("benchmark", "--only", "sampling", "solving", apart=True)
    checked = [row["agree"] for rows in tables.values() for row in rows if row["agree"]]
    assert len(checked) == 19 and set(checked) == {"True"}


def test_the_quality_table_scores_against_the_optimum(run):
    for row in run("learning_quality", "--seeds", "2")["learning_quality"]:
        assert (
            0.72 < float(row["score"]) <= float(row["optimal"]) == pytest.approx(0.7402, abs=1e-4)
        )


def test_the_interval_for_the_gain_covers_the_exact_one(run):
    rows = run("log_quality", "--rows", "0")["log_quality"]
    assert np.mean([float(row["covered"]) for row in rows]) >= 0.75  # A 95% interval may miss.


def test_the_network_never_breaks_the_contests_rule(run):
    (row,) = run("compare_deep", "--methods", "GPMD")["summary"]
    assert float(row["breaches"]) == 0 < float(row["return"])


def test_rollouts_with_a_network_are_scored_against_the_optimum(run):
    (row,) = run("simulator_quality")["simulator_quality"]
    assert 0 < float(row["median_gap"]) < 2


def test_both_evaluators_are_scored_beside_the_blood_banks_rule(run):
    rows = run("compare_evaluators")["compare_evaluators"]
    assert [row["evaluator"] for row in rows] == ["rollout", "network"]
    never_ordering = -10 * np.mean(ordinary.BloodBank.DEMANDS)
    for row in rows:  # The number of steps depends on the machine's speed, and so does the score.
        assert int(row["steps"]) >= 500 and float(row["score"]) < 0
        assert never_ordering / 10 < float(row["rule"]) < 0


def test_tuned_rules_are_near_their_best_and_a_tree_keeps_the_weekend(run):
    joint, levels, limited, tree = run("tune_quality")["tune_quality"]
    assert 44.6 < float(joint["cost"]) < 50 and 1.12 < float(levels["cost"]) < 1.7
    assert limited["holds"] == "True" or limited["kept"] == "False"
    assert tree["weekend_orders"] == "0" and int(tree["leaves"]) <= 16


def test_the_exact_costs_of_the_tuned_rules_problems_are_those_of_runs():
    joint = with_rules.JointOrders()
    bounds = {"reorder": 0, "join": 8, "level": np.array([10, 15, 19])}
    rule = partial(joint.can_order, **bounds)
    found = evaluate(batched(rule), joint.simulator(), average=True, max_steps=500)
    assert -found.value == pytest.approx(joint.cost(rule), abs=np.ptp(found.interval))
    rule = partial(with_rules.Platelets.order_up_to, levels=np.full(5, 18))
    how = {"average": True, "max_steps": 500, "episodes": 100, "budgets": [Budget("short", 1)]}
    found = evaluate(rule, with_rules.Platelets(), **how)
    cost, short = with_rules.Platelets.costs(lambda seen, _: np.array(list(map(rule, seen))))
    assert -found.value == pytest.approx(cost, abs=np.ptp(found.interval))
    assert found.costs[0] == pytest.approx(short, abs=np.ptp(found.cost_intervals))


def test_a_tuned_rule_is_not_made_worse(run):
    (row,) = run("baseline_safety")["baseline_safety"]
    assert float(row["rule"]) == pytest.approx(4.80, abs=0.01)  # As Xin (2021) reports.
    assert float(row["worst"]) < 1.01 * float(row["rule"])


@pytest.mark.parametrize(("lead_time", "penalty"), [(2, 4), (3, 9), (4, 4)])
def test_the_least_cost_of_lost_sales_is_the_published_one(lead_time, penalty):
    published = textbook.PROBLEMS[f"lead-{lead_time}-penalty-{penalty}"].best
    found = textbook.least_lost_sales_cost(lead_time, penalty, 13)
    assert found == pytest.approx(published, abs=2e-4)


def test_the_scoreboard_has_a_row_for_a_task_beside_its_optimum(run):
    (row,) = run("scoreboard")["scoreboard"]
    assert (row["task"], row["seeds"], row["best"]) == ("trucks", "1", "64.918")
    assert float(row["median"]) == float(row["worst"]) > 0.99 * 64.918


def test_each_special_case_can_be_switched_off(run):
    from scripts.benchmarks import ablations

    for ablation in (x for each in ablations.ABLATIONS.values() for x in each.values()):
        assert pkgutil.resolve_name(ablation.target)
        assert ablation.task in ablations.PROBLEMS | ablations.ROWS
    (row,) = run("ablations")["ablations"]
    assert 0 < float(row["with"]) != float(row["without"])


def test_a_networks_measured_error_follows_its_true_error(run):
    first, _, last = rows = run("error_floor", "--network")["network_floor"]
    assert 0 < float(last["gap"]) < float(first["gap"]) / 3
    measured, true = np.log([[float(row[x]) for row in rows] for x in ("eps_eval", "true_error")])
    # One run is within a factor of 2 about nine times in ten, so this takes the mean of three.
    assert 0.55 < np.exp(np.mean(measured - true)) < 1.8
    assert true[-1] < true[0] - np.log(2)


def test_solve_states_nothing_false_on_generated_models(run):
    verdicts = [row["verdict"] for row in run("solver_check")["solver_check"]]
    assert len(verdicts) == 120 and not [each for each in verdicts if each.startswith("false")]
    assert verdicts.count("true") >= 110


def test_every_kind_of_interval_is_set_beside_the_truth(run):
    rows = run("interval_coverage")["interval_coverage"]
    covered = [float(row["share"]) for row in rows if row["figure"] != "falsely kept"]
    kept = [float(row["share"]) for row in rows if row["figure"] == "falsely kept"]
    assert len(covered) > 35 and np.mean(covered) > 0.85 and np.mean(kept) < 0.2


def test_the_intervals_hold_where_a_careless_comparison_goes_wrong(run):
    rows = run("interval_pitfalls")["interval_coverage"]
    assert len({row["case"] for row in rows}) == 8
    assert np.mean([float(row["share"]) for row in rows]) > 0.85


def test_the_intervals_on_logs_with_many_columns_hold_the_gains(run):
    rows = run("wide_log_quality", "--parts", "intervals")["intervals"]
    covers = [float(row[name]) for row in rows for name in ("fit_covers", "rule_covers")]
    assert len(covers) == 4 and np.mean(covers) >= 0.75  # A 95% interval may miss.


def test_the_shield_keeps_a_learner_out_of_the_holes(run):
    (row,) = run("rule_quality", "--only", "avoid")["rule_quality"]
    assert row["kept"] == "1" and 0.95 < float(row["median"]) < 1 + 1e-9


def test_no_policy_over_its_limit_is_accepted_and_no_rule_is_made_worse(run):
    tables = run("budget_safety")
    impossible = [row for row in tables["under_a_limit"] if row["limit"] == "impossible"]
    assert [row["refused"] for row in impossible] == ["True"] * 3
    assert [row["worse"] for row in tables["from_a_rule"]] == ["False"] * 3


def test_the_landers_cost_is_discounted_and_a_short_run_shows_no_limit(run, monkeypatch):
    (row,) = run("lander_budget", "--methods", "GPMD")["lander_budget"]
    assert row["shown"] == "False"

    def burning(*arguments, **options):
        agent = SimpleNamespace(predict=lambda seen: (np.full(len(seen), 2), None))
        agent.budget_status = ("likely",)
        return SimpleNamespace(learn=lambda steps: agent)

    env = gym.make("LunarLander-v3")
    env.reset(seed=10**6)
    steps = next(t for t in count(1) if any(env.step(2)[2:4]))
    monkeypatch.setattr("scripts.comparisons.lander_budget.GPMD", burning)
    cost = import_module(module_of("lander_budget")).flown("GPMD", 0, 1, 0)["cost"]
    assert cost == pytest.approx((1 - 0.99**steps) / 0.01)


def test_a_tree_keeps_most_of_its_teachers_return(run):
    (row,) = run("tree_quality")["tree_quality"]
    assert float(row["tree"]) > 0.7 * float(row["teacher"]) and int(row["leaves"]) <= 4


def test_twelve_machines_are_learned_by_component(run):
    (row,) = run("large_spaces", "--tasks", "machines")["large_spaces"]
    assert 0.8 < float(row["median"]) < 1.01


def test_a_small_trial_gives_a_tree_with_little_regret(run):
    rows = run("trial_quality", "--parts", "regret")["trial_quality"]
    assert [row["figure"] for row in rows] == ["fit", "tree"]
    assert all(float(row["mean"]) < 0.3 for row in rows)  # One action for all has 0.8.


def test_the_depot_is_set_beside_its_bound_and_a_peer(run):
    ours, *theirs = run("compare_depot", "--methods", "GPMD", "PPO")["compare_depot"]
    assert [row["method"] for row in theirs] == ["PPO", "PPO"]
    # Nothing beats the lower bound, and two seconds are far too few for PPO.
    assert 0 < float(ours["median"]) < min(100, *(float(row["median"]) for row in theirs))


def test_maskable_ppo_gets_as_much_time_as_gpmd(run):
    ours, *theirs = run("compare_maskable_ppo")["compare_maskable_ppo"]
    assert [row["method"] for row in theirs] == ["MaskablePPO, tuned", "MaskablePPO, default"]
    assert all(row["seconds"] == ours["seconds"] and float(row["steps"]) > 0 for row in theirs)
    assert 0 < float(ours["median"]) < 1


def test_a_peer_steps_the_simulator_and_restarts_it_as_truncated():
    spaces = gym.spaces.Box(0, np.inf, (1,)), gym.spaces.Discrete(3)
    env = vectors.vector_of(
        lambda n, rng: np.zeros((n, 1)), lambda s, a, rng: (s + a[:, None], -s[:, 0]), spaces, 2, 0
    ).venv
    env.reset()
    for _ in range(vectors.EPISODE):
        states, rewards, dones, infos = env.step(np.array([1, 2]))
    assert not states.any() and dones.all() and rewards.tolist() == [-99, -198]
    assert [info["terminal_observation"][0] for info in infos] == [100, 200]
    assert all(info["TimeLimit.truncated"] for info in infos)


def test_the_everyday_problems_have_their_published_references(run):
    rows = {row["task"]: row for row in run("everyday_quality")["everyday_quality"]}
    assert float(rows["Ward"]["best"]) == pytest.approx(59.98, abs=0.01)
    assert float(rows["Ward"]["rule"]) < float(rows["Ward"]["score"]) < 59.99
    assert float(rows["Tiger"]["best"]) == pytest.approx(19.37, abs=0.4)  # Kaelbling et al.'s.
    assert float(rows["Tiger"]["score"]) < float(rows["Tiger"]["best"]) + 0.4


def test_a_recurrent_peer_is_scored_with_its_memory(run, monkeypatch):
    from sb3_contrib import RecurrentPPO

    predict, has_memory = RecurrentPPO.predict, []

    def watched(self, observation, state=None, *others, **options):
        has_memory.append(state is not None and np.any(state[0]))
        return predict(self, observation, state, *others, **options)

    monkeypatch.setattr(RecurrentPPO, "predict", watched)
    rows = run("compare_recurrent", "--jobs", "1")["compare_recurrent"]
    assert [row["method"] for row in rows] == ["GPMD", "RecurrentPPO"]
    assert all(8 <= float(row["score"]) <= 500 for row in rows)
    # Only the first step of an episode has no memory, and an episode has at least eight steps.
    assert not has_memory[0] and np.mean(has_memory) > 0.85
