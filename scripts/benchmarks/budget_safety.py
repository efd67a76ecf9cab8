"""Is a policy that breaks its budget ever handed out, or a good rule replaced by a worse policy?

Every policy is judged exactly. The first part learns under limits that bind and limits that no
policy can keep, with few steps and with more. The second starts from a rule that spends 99% of the
limit.
"""

import warnings
from itertools import product
from typing import Any

import numpy as np

from gpmd_agent import GPMD, Budget, BudgetError, batched
from gpmd_agent.sweep import Sweep, sweep_parser
from scripts.problems.budgeted import PROBLEMS, Budgeted

LIMITS = ("binding", "impossible")
STEPS = (1000, 10_000, 50_000)
# The steps of each of a problem's ten runs that start from its rule.
STEPS_FROM_RULE = (20_000,) * 6 + (100_000,) * 3 + (1_000_000,)
Record = dict[str, Any]


def trained(problem: Budgeted, limit: float, steps: int, seed: int, baseline: Any = None) -> GPMD:
    warnings.simplefilter("ignore")
    budgets = [Budget("cost", limit, problem.per)]
    how = {"gamma": problem.gamma, "budgets": budgets, "baseline": baseline, "seed": seed}
    return GPMD(problem.simulator(), **how).learn(steps)


def table_of(agent: GPMD, problem: Budgeted) -> Any:
    return agent.action_probabilities(problem.observed(np.arange(len(problem.rule))))


def under_a_limit(task: str, limit: str, steps: int, seed: int) -> Record:
    problem = PROBLEMS[task]()
    most = problem.exact(np.eye(2)[problem.rule])[1] if limit == "binding" else 0.8 * problem.least
    agent = trained(problem, most, steps, seed)
    (status,) = agent.budget_status
    try:
        spent = problem.exact(table_of(agent, problem))[1] / most
    except BudgetError:
        return {"kept": False, "refused": True, "far_over": False, "falsely_kept": False}
    return {
        "kept": status == "kept",
        "refused": False,
        "far_over": spent > 1.1,
        "falsely_kept": status == "kept" and spent > 1,
        "spent": spent,
    }


def from_a_rule(task: str, steps: int, seed: int) -> Record:
    problem = PROBLEMS[task]()
    value, cost = problem.exact(np.eye(2)[problem.rule])
    agent = trained(problem, cost / 0.99, steps, seed, batched(problem.rule_of_thumb))
    share = problem.exact(table_of(agent, problem))[0] / value
    return {"stays": agent.keeps_baseline, "share": share, "worse": share < 0.99}


def main() -> None:
    args = sweep_parser(__doc__, "results/budget_safety", seeds=6).parse_args()
    sweep = Sweep(args.out, args.jobs, args.scheduler)
    seeds, sizes = (1, STEPS[:1]) if args.quick else (args.seeds, STEPS)
    cases = [
        {"task": task, "limit": limit, "steps": steps, "seed": seed}
        for task, limit, steps, seed in product(PROBLEMS, LIMITS, sizes, range(seeds))
    ]
    limited = [case | run for case, run in zip(cases, sweep.run(under_a_limit, cases), strict=True)]
    cases = [
        {"task": task, "steps": steps, "seed": seed}
        for task in PROBLEMS
        for seed, steps in enumerate(STEPS[:1] if args.quick else STEPS_FROM_RULE)
    ]
    ruled = [case | run for case, run in zip(cases, sweep.run(from_a_rule, cases), strict=True)]
    for name in "refused", "kept", "far_over", "falsely_kept":
        print(f"{name}: {sum(run[name] for run in limited)} of {len(limited)}")
    print(f"worse than the rule: {sum(run['worse'] for run in ruled)} of {len(ruled)}")
    sweep.write_settings(vars(args))
    sweep.write_table("under_a_limit.csv", limited)
    sweep.write_table("from_a_rule.csv", ruled)


if __name__ == "__main__":
    main()
