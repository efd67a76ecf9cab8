"""The commands and their flags.

Each command imports its implementation only when it is called, so that ``--help`` is quick.
"""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Context, Option

from gpmd_agent.cli.options import Inputs, LogFlags, Output
from gpmd_agent.cli.session import Session

app = typer.Typer(
    help="Reinforcement learning under rules, by generalized policy mirror descent.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Gamma = Annotated[float | None, Option(help="The discount factor.", show_default="0.99")]
Tau = Annotated[
    float | None, Option(help="The weight of the regularizer's penalty, in reward units.")
]
Regularizers = Annotated[
    list[str] | None,
    Option(
        help="A penalty or a rule, such as entropy, tsallis:q=2, bounds:lower=0.01, logbarrier or "
        "0.1*entropy. Repeat the flag to add several. Without arguments, logbarrier and bounds use "
        "the environment's own caps. file.py:name is a regularizer in your own code."
    ),
]
Rules = Annotated[
    Path | None,
    Option(
        help="A table of rules. It has the columns state and action, and any of min, max, cost, "
        "reference and avoid."
    ),
]
Avoided = Annotated[
    list[str] | None,
    Option(metavar="STATE[,STATE]", help="States that the policy must never enter. Repeatable."),
]
AvoidModel = Annotated[
    str | None,
    Option(
        metavar="MODEL.csv|ENV_ID",
        help="A model that shows which states each action can lead to. --avoid needs it if the "
        "source has no model of its own.",
    ),
]
Rewards = Annotated[
    str | None,
    Option(
        metavar="FILE",
        help="The rewards, if the model is a matrix of transitions. The file has a reward for "
        "each state and action, or for each state that is entered.",
    ),
]
Initial = Annotated[
    str | None,
    Option(metavar="FILE", help="The start distribution, if the model is a matrix of transitions."),
]
Reference = Annotated[
    str | None,
    Option(
        metavar="FILE",
        help="A policy to stay close to in KL divergence, as a matrix of probabilities with no "
        "headings.",
    ),
]
EnvKwargs = Annotated[
    list[str] | None,
    Option(metavar="KEY=VALUE", help="A keyword argument for the environment. Repeatable."),
]
Outcome = Annotated[
    str | None,
    Option(help="The model to read, if the file has several models and an idoutcome column."),
]
Encoding = Annotated[str | None, Option(help="The files' encoding, such as cp1251.")]
Decimal = Annotated[str | None, Option(help="The files' decimal mark, if ambiguous: '.' or ','.")]
Sheet = Annotated[
    list[str] | None,
    Option(
        metavar="NAME",
        help="The sheet to read from a workbook. A second --sheet names the sheet of --rules.",
    ),
]
Budgets = Annotated[
    list[str] | None,
    Option(
        metavar="[NAME=]LIMIT[/episode|/step|/time]",
        help="Limit an expected cost. With no NAME, the cost is the cost column of --rules, or "
        "else the info key or log column called cost. NAME may be a rules file, an info key or a "
        "log column. The cost is summed in the same way as the reward, unless the limit ends in "
        "/episode, /step or /time. Repeatable.",
    ),
]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="The folder for the results.", show_default="a new folder in runs/"),
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier run in --out.")]
Json = Annotated[bool, Option("--json", help="Print only the summary, as JSON.")]
Seed = Annotated[int | None, Option(help="The random seed, which makes the run repeatable.")]
LogColumns = Annotated[
    list[str] | None,
    Option(
        metavar="ROLE=NAME[,NAME]",
        help="Name the log's columns for a role, by their headings or their positions from 0. The "
        "roles are state, action, reward, loss, next_state, terminated, truncated, censored, "
        "episode, time, propensity, cluster and weight. Repeatable.",
    ),
]
Ends = Annotated[
    bool | None,
    Option(
        "--ends/--truncated", help="Whether a log's episode ends at its last row, or is cut off."
    ),
]
Bandit = Annotated[bool, Option("--bandit", help="Each row of the log is a whole episode.")]
StepDuration = Annotated[
    str | None,
    Option(
        metavar="KEY",
        help="The info key that holds a step's length in time. With an empty key (--duration=), "
        "all steps count equally.",
    ),
]
Missing = Annotated[
    str, Option(metavar="error|weight|drop|zero", help="How to treat rows whose reward is missing.")
]
Source = Annotated[
    str,
    Argument(
        metavar="ENV_ID|MODEL.csv",
        help="A Gymnasium id, a model file, or MODULE:NAME for your own environment or Simulator.",
    ),
]


@app.command()
def train(
    source: Source,
    gamma: Gamma = None,
    regularizer: Regularizers = None,
    tau: Tau = None,
    rules: Rules = None,
    budget: Budgets = None,
    avoid: Avoided = None,
    avoid_model: AvoidModel = None,
    baseline: Annotated[
        str | None,
        Option(
            metavar="RUN|MODULE:FUNCTION",
            help="Your current policy, which is kept until training shows a gain over it.",
        ),
    ] = None,
    eta: Annotated[
        float | None, Option(help="The step size. An infinite step (inf) gives policy iteration.")
    ] = None,
    evaluator: Annotated[
        str | None,
        Option(
            help="How Q is estimated: rollout, replay, trajectory, network or exact. Settings "
            "follow a colon, as in rollout:eps_eval=0.1.",
            show_default="auto",
        ),
    ] = None,
    algorithm: Annotated[
        str | None, Option(help="The policy update: gpmd, adaptive or pmd.", show_default="gpmd")
    ] = None,
    eps_opt: Annotated[
        float | None,
        Option(help="The accuracy to which each policy update is solved.", show_default="1e-9"),
    ] = None,
    timesteps: Annotated[
        float | None, Option(help="The limit on steps for the whole run, including resumed parts.")
    ] = None,
    seconds: Annotated[
        float | None, Option(help="A limit on wall-clock time, in place of --timesteps.")
    ] = None,
    iterations: Annotated[
        int | None, Option(help="The limit on iterations for the whole run.")
    ] = None,
    target_gap: Annotated[
        float | None, Option(help="Stop once the proven gap to the best value is this small.")
    ] = None,
    target_likely_gap: Annotated[
        float | None, Option(help="Stop once the estimated gap to the best value is this small.")
    ] = None,
    memory: Annotated[
        int | None, Option(min=0, help="The number of past steps that the policy sees.")
    ] = None,
    average: Annotated[
        bool, Option("--average", help="Maximize the long-run average reward.")
    ] = False,
    duration: StepDuration = None,
    action_levels: Annotated[
        str | None,
        Option(
            metavar="N|[A,B,...]",
            help="The grid for continuous actions, as a number of levels or a list of values.",
        ),
    ] = None,
    seed: Seed = None,
    env_kwarg: EnvKwargs = None,
    outcome: Outcome = None,
    rewards: Rewards = None,
    initial: Initial = None,
    reference: Reference = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    out: Out = None,
    overwrite: Overwrite = False,
    resume: Annotated[
        bool,
        Option(
            "--resume",
            help="Continue a run from its checkpoint. Name the run's folder as the argument or "
            "with --out. Otherwise the environment's latest run is continued.",
        ),
    ] = False,
    checkpoint_every: Annotated[
        float, Option(metavar="SECONDS", help="The time between checkpoints.")
    ] = 10.0,
    jobs: Annotated[
        int | None,
        Option(metavar="N", help="The number of processes that run rollouts in the environment."),
    ] = None,
    scheduler: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="The address of a Dask scheduler that runs the rollouts."),
    ] = None,
    json: Json = False,
) -> None:
    """Learn a policy by interacting with an environment or a simulator."""
    with Session(json) as session:
        from gpmd_agent.cli.train import run

        how = regularizer, rules, encoding, decimal, sheet, budget, avoid, avoid_model
        inputs = Inputs(source, env_kwarg, outcome, *how, rewards, initial, reference, baseline)
        settings = {"gamma": gamma, "tau": tau, "eta": eta, "evaluator": evaluator}
        settings |= {"algorithm": algorithm, "eps_opt": eps_opt, "seed": seed}
        settings |= {"action_levels": action_levels, "memory": memory, "duration": duration}
        settings["average"] = average or None
        limits = {"timesteps": timesteps, "iterations": iterations, "target_gap": target_gap}
        limits |= {"target_likely_gap": target_likely_gap, "seconds": seconds}
        workers = {"jobs": jobs, "scheduler": scheduler}
        output = Output(out, overwrite)
        run(session, inputs, settings, limits, workers, output, resume, checkpoint_every)


@app.command()
def solve(
    source: Source,
    gamma: Annotated[
        float | None,
        Option(
            help="The discount factor. With 1, the total reward is maximized.",
            show_default="0.99, or 1 with a horizon",
        ),
    ] = None,
    horizon: Annotated[int | None, Option(metavar="T", help="Plan for T decisions.")] = None,
    final: Annotated[
        Path | None,
        Option(
            help="Each state's value at the horizon, in a table with the columns state and value."
        ),
    ] = None,
    average: Annotated[
        bool, Option("--average", help="Maximize the long-run average reward.")
    ] = False,
    regularizer: Regularizers = None,
    tau: Tau = None,
    rules: Rules = None,
    budget: Budgets = None,
    avoid: Avoided = None,
    avoid_model: AvoidModel = None,
    tol: Annotated[
        float | None,
        Option(
            help="The largest acceptable gap to the best value.", show_default="1e-8 of the values"
        ),
    ] = None,
    env_kwarg: EnvKwargs = None,
    outcome: Outcome = None,
    rewards: Rewards = None,
    initial: Initial = None,
    reference: Reference = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    out: Out = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Find the best policy of a known model."""
    with Session(json) as session:
        from gpmd_agent.cli.solve import run

        how = regularizer, rules, encoding, decimal, sheet, budget, avoid, avoid_model
        inputs = Inputs(source, env_kwarg, outcome, *how, rewards, initial, reference)
        objective = {"gamma": gamma, "horizon": horizon, "final": final, "average": average}
        run(session, inputs, objective, tau, tol, Output(out, overwrite))


@app.command()
def fit(
    log: Annotated[
        str,
        Argument(metavar="LOG", help="A table with a state, an action and a reward in each row."),
    ],
    column: LogColumns = None,
    bins: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=N",
            help="Group a numeric column into N bins, or at edges [A,B]. Repeatable.",
        ),
    ] = None,
    ends: Ends = None,
    bandit: Bandit = False,
    missing: Missing = "error",
    dayfirst: Annotated[
        bool | None,
        Option(
            "--dayfirst/--monthfirst",
            help="How to read a date such as 05/01/2026, if the log's dates leave that open.",
        ),
    ] = None,
    network: Annotated[
        bool | None,
        Option(
            "--network/--table",
            help="Whether Q is a fitted regression model or a table.",
            show_default="chosen from the log",
        ),
    ] = None,
    predict: Annotated[
        Path | None,
        Option(
            metavar="TABLE", help="Write the policy's decisions for these rows to decisions.csv."
        ),
    ] = None,
    seed: Annotated[
        int, Option(min=0, help="The random seed of the fit and of the decisions.")
    ] = 0,
    gamma: Annotated[float, Option(help="The discount factor.")] = 0.99,
    regularizer: Regularizers = None,
    tau: Tau = None,
    rules: Rules = None,
    budget: Budgets = None,
    avoid: Avoided = None,
    avoid_model: AvoidModel = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    out: Out = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Learn a policy from a log of past decisions, and estimate its gain."""
    with Session(json) as session:
        from gpmd_agent.cli.fit import run

        how = regularizer, rules, encoding, decimal, sheet, budget, avoid, avoid_model
        inputs = Inputs(log, None, None, *how)
        flags = LogFlags(column or [], bins or [], ends, dayfirst, bandit, network, missing)
        settings = {"gamma": gamma, "tau": tau, "seed": seed}
        run(session, inputs, flags, settings, predict, Output(out, overwrite))


@app.command()
def tune(
    source: Source,
    rule: Annotated[
        str,
        Argument(
            metavar="MODULE:FUNCTION",
            help="Your rule: a function of an observation and the parameters.",
        ),
    ],
    parameter: Annotated[
        list[str],
        Option(
            metavar="NAME=LOW:HIGH",
            help="A parameter's range, as in level=0:40, share=0.0:1.0 or levels=[0,0]:[9,20]. If "
            "both bounds are integers, the parameter takes only integer values. Repeatable.",
        ),
    ],
    budget: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]LIMIT[/episode|/step|/time]",
            help="Limit an expected cost. NAME is an info key, or a file with a cost column. "
            "Repeatable.",
        ),
    ] = None,
    gamma: Gamma = None,
    average: Annotated[
        bool, Option("--average", help="Maximize the long-run average reward.")
    ] = False,
    duration: StepDuration = None,
    timesteps: Annotated[
        float | None,
        Option(
            help="The limit on steps for the whole search.",
            show_default="1e6; 1e7 for a batched rule in a Simulator",
        ),
    ] = None,
    max_steps: Annotated[
        int | None, Option(min=1, help="The limit on steps for each simulated run.")
    ] = None,
    seed: Seed = None,
    env_kwarg: EnvKwargs = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    out: Out = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Find the best parameters of your own rule."""
    with Session(json) as session:
        from gpmd_agent.cli.tune import run

        reading: dict[str, Any] = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        inputs = Inputs(source, env_kwarg, budget=budget, **reading)
        options = {"gamma": gamma, "average": average, "duration": duration, "seed": seed}
        options |= {"total_timesteps": timesteps, "max_steps": max_steps}
        run(session, inputs, rule, parameter, options, Output(out, overwrite))


@app.command()
def evaluate(
    context: Context,
    folder: Annotated[Path, Argument(metavar="RUN", help="A run's folder, or a saved agent.")],
    episodes: Annotated[
        int,
        Option(min=2, help="The number of runs to play.", show_default="1000; 200 for --average"),
    ] = 1000,
    baseline: Annotated[
        str | None,
        Option(
            metavar="RUN|MODULE:FUNCTION",
            help="A policy to compare with, on the same random numbers.",
        ),
    ] = None,
    gamma: Annotated[float | None, Option(help="A discount factor for the return.")] = None,
    average: Annotated[
        bool, Option("--average", help="Score the long-run average reward.")
    ] = False,
    duration: StepDuration = None,
    max_steps: Annotated[
        int | None, Option(min=1, help="The limit on steps for each episode.")
    ] = None,
    env: Annotated[
        str | None,
        Option(help="The environment id or the model file to play in.", show_default="the run's"),
    ] = None,
    env_kwarg: EnvKwargs = None,
    log: Annotated[
        Path | None,
        Option(
            help="A log to score the policy on, in place of an environment. For a run of gpmd fit, "
            "the log is read with that run's settings."
        ),
    ] = None,
    column: LogColumns = None,
    ends: Ends = None,
    bandit: Bandit = False,
    missing: Missing = "error",
    deterministic: Annotated[
        bool, Option("--deterministic", help="Take the likeliest action where the rules allow.")
    ] = False,
    seed: Annotated[int, Option(min=0, help="The random seed of the episodes.")] = 0,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="A folder for the figure and the recorded steps.")
    ] = None,
    record: Annotated[
        int | None,
        Option(
            min=0,
            metavar="N",
            help="The number of runs whose steps are written to --out.",
            show_default="20",
        ),
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Score a run's policy in the real environment, or on a log."""
    with Session(json) as session:
        from gpmd_agent.cli.evaluate import run, run_on_log

        source = context.get_parameter_source("episodes")
        runs = None if (average or log) and source and source.name == "DEFAULT" else episodes
        options: dict[str, Any] = {"gamma": gamma, "average": average, "duration": duration}
        options |= {"episodes": runs, "seed": seed}
        if (
            (env or env_kwarg)
            if log
            else (column or ends is not None or bandit or missing != "error")
        ):
            raise ValueError(
                "--missing, --column, --ends and --bandit go with --log, while --env and "
                "--env-kwarg cannot go with --log; omit the flags that do not apply"
            )
        if record and (log or not out):
            raise ValueError(
                "--record needs --out for the recorded steps, and cannot go with --log"
            )
        options |= {"deterministic": deterministic, "max_steps": max_steps}
        output = Output(out, overwrite)
        if log:
            flags = LogFlags(column or [], [], ends, None, bandit, missing=missing)
            run_on_log(session, folder, baseline, log, flags, options, output)
        else:
            run(session, folder, baseline, Inputs(env or "", env_kwarg), options, output, record)


@app.command()
def distill(
    folder: Annotated[Path, Argument(metavar="RUN", help="A run's folder, or a saved policy.")],
    baseline: Annotated[
        str | None,
        Option(metavar="RUN|MODULE:FUNCTION", help="A policy to report the tree's gain over."),
    ] = None,
    leaves: Annotated[int, Option(min=1, help="The maximum number of leaves.")] = 16,
    scorecard: Annotated[
        int,
        Option(
            min=0,
            help="Let the tree test a scorecard, which adds up points for at most this many "
            "conditions.",
        ),
    ] = 0,
    source: Annotated[
        str | None,
        Option(
            help="The environment id, model file or log in which trees are scored.",
            show_default="the run's",
        ),
    ] = None,
    names: Annotated[
        str | None, Option(metavar="A,B,...", help="Names for the observation's entries.")
    ] = None,
    action_names: Annotated[
        str | None, Option(metavar="A,B,...", help="Names for the actions, in their order.")
    ] = None,
    dialect: Annotated[
        str | None,
        Option(
            help="The SQL dialect: sqlite, postgres, duckdb, mysql, ...", show_default="standard"
        ),
    ] = None,
    gamma: Annotated[float | None, Option(help="A discount factor for the return.")] = None,
    average: Annotated[
        bool, Option("--average", help="Score trees by their long-run average reward.")
    ] = False,
    timesteps: Annotated[
        float | None,
        Option(help="The limit on steps for the search.", show_default="1e6; 3e7 in a Simulator"),
    ] = None,
    episodes: Annotated[
        int | None, Option(min=2, help="The number of runs in the final evaluation.")
    ] = None,
    seed: Annotated[int, Option(min=0, help="The random seed of the search.")] = 0,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="The tree's folder.", show_default="RUN/tree")
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Make a small decision tree of a run's policy, and write it as Python and SQL."""
    with Session(json) as session:
        from gpmd_agent.cli.distill import run

        options = {"leaves": leaves, "gamma": gamma, "average": average or None, "seed": seed}
        options |= {"total_timesteps": timesteps, "episodes": episodes, "scorecard": scorecard}
        listed = {
            key: text and [name.strip() for name in text.split(",")]
            for key, text in (("names", names), ("action_names", action_names))
        }
        run(
            session,
            folder,
            source,
            baseline,
            {**options, **listed},
            dialect,
            Output(out, overwrite),
        )


def main() -> None:
    app(prog_name="gpmd")
