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

Gamma = Annotated[float | None, Option(help="The discount.", show_default="0.99")]
Tau = Annotated[float | None, Option(help="The weight of the penalty, in reward units.")]
Regularizers = Annotated[
    list[str] | None,
    Option(
        help="entropy, tsallis:q=2, bounds:lower=0.01, logbarrier, 0.1*entropy, ... Repeat to add. "
        "Without arguments, logbarrier and bounds take the environment's own caps. "
        "file.py:name is a regularizer of your own."
    ),
]
Rules = Annotated[
    Path | None, Option(help="A table of state, action and min, max, cost, reference or avoid.")
]
Avoided = Annotated[
    list[str] | None, Option(metavar="STATE[,STATE]", help="States never to enter. Repeatable.")
]
AvoidModel = Annotated[
    str | None,
    Option(
        metavar="MODEL.csv|ENV_ID",
        help="Shows what each action can lead to, for --avoid where the model is not known.",
    ),
]
Rewards = Annotated[
    str | None,
    Option(
        metavar="FILE", help="For a matrix of transitions: by pair, or by the state arrived in."
    ),
]
Initial = Annotated[str | None, Option(metavar="FILE", help="A matrix's start distribution.")]
Reference = Annotated[
    str | None, Option(metavar="FILE", help="A policy to stay close to by KL, as a bare matrix.")
]
EnvKwargs = Annotated[
    list[str] | None, Option(metavar="KEY=VALUE", help="For gym.make. Repeatable.")
]
Outcome = Annotated[
    str | None, Option(help="Which model to read from a file with an idoutcome column.")
]
Encoding = Annotated[str | None, Option(help="The files' encoding, such as cp1251.")]
Decimal = Annotated[str | None, Option(help="The files' decimal mark, if ambiguous: '.' or ','.")]
Sheet = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="The workbook's sheet, if several fit. A second is for --rules."),
]
Budgets = Annotated[
    list[str] | None,
    Option(
        metavar="[NAME=]LIMIT[/episode|/step|/time]",
        help="Limit an expected cost: the cost column of --rules or of the file NAME; or else "
        "the key of info, or the log's column, NAME (by default cost). It is summed as the "
        "reward is, unless it is per episode, step or unit of time. Repeatable.",
    ),
]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="The run's folder.", show_default="a new one in runs/")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier run in --out.")]
Json = Annotated[bool, Option("--json", help="Print only the summary, as JSON.")]
Seed = Annotated[int | None, Option(help="Makes the run repeatable.")]
LogColumns = Annotated[
    list[str] | None,
    Option(
        metavar="ROLE=NAME[,NAME]",
        help="The log's headings, or positions from 0, of state, action, reward, next_state, "
        "terminated, truncated, episode, time, propensity, cluster or weight. Repeatable.",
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
        help="The key of info with a step's length in time. With no key, all steps count alike.",
    ),
]
Missing = Annotated[
    str, Option(metavar="error|weight|drop|zero", help="What to do with rewards that are empty.")
]
Source = Annotated[
    str,
    Argument(
        metavar="ENV_ID|MODEL.csv",
        help="A Gymnasium id, module:Id, module:simulator, or a model file.",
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
        Option(metavar="RUN|MODULE:FUNCTION", help="A policy to start from, and to beat."),
    ] = None,
    eta: Annotated[float | None, Option(help="The step size; inf is policy iteration.")] = None,
    evaluator: Annotated[
        str | None,
        Option(
            help="rollout, replay, trajectory, network or exact; or as in rollout:eps_eval=0.1.",
            show_default="auto",
        ),
    ] = None,
    algorithm: Annotated[
        str | None, Option(help="gpmd, adaptive or pmd.", show_default="gpmd")
    ] = None,
    eps_opt: Annotated[
        float | None, Option(help="The oracle's accuracy.", show_default="1e-9")
    ] = None,
    timesteps: Annotated[
        float | None, Option(help="The most transitions for the whole run.")
    ] = None,
    seconds: Annotated[
        float | None, Option(help="The most wall-clock time, in place of --timesteps.")
    ] = None,
    iterations: Annotated[int | None, Option(help="The most iterations for the whole run.")] = None,
    target_gap: Annotated[
        float | None, Option(help="Stop once the certificate is this small.")
    ] = None,
    target_likely_gap: Annotated[
        float | None, Option(help="Stop once the estimated gap is this small.")
    ] = None,
    memory: Annotated[
        int | None, Option(min=0, help="The past observations and actions that the policy sees.")
    ] = None,
    average: Annotated[bool, Option("--average", help="Maximize the long-run reward.")] = False,
    duration: StepDuration = None,
    action_levels: Annotated[
        str | None,
        Option(metavar="N|[A,B,...]", help="The grid for continuous actions: its size, or values."),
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
            "--resume", help="Finish a run: the one in --out, the folder given, or the id's latest."
        ),
    ] = False,
    checkpoint_every: Annotated[
        float, Option(metavar="SECONDS", help="Time between checkpoints.")
    ] = 10.0,
    jobs: Annotated[
        int | None,
        Option(metavar="N", help="Processes for rollouts through the environment's step."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="A Dask cluster for the rollouts.")
    ] = None,
    json: Json = False,
) -> None:
    """Learn a policy from samples."""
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
        Option(help="The discount; 1 is total reward.", show_default="0.99, or 1 with a horizon"),
    ] = None,
    horizon: Annotated[int | None, Option(metavar="T", help="Plan for T decisions.")] = None,
    final: Annotated[
        Path | None, Option(help="A table of state and value, for after the horizon.")
    ] = None,
    average: Annotated[
        bool, Option("--average", help="Maximize the long-run reward a step.")
    ] = False,
    regularizer: Regularizers = None,
    tau: Tau = None,
    rules: Rules = None,
    budget: Budgets = None,
    avoid: Avoided = None,
    avoid_model: AvoidModel = None,
    tol: Annotated[
        float | None, Option(help="The gap to reach.", show_default="1e-8 of the values")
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
        Option("--dayfirst/--monthfirst", help="How to read 05/01/2026, if no date shows."),
    ] = None,
    network: Annotated[
        bool | None,
        Option("--network/--table", help="How to store Q.", show_default="chosen by the log"),
    ] = None,
    predict: Annotated[
        Path | None,
        Option(
            metavar="TABLE", help="Write the policy's decisions for these rows to decisions.csv."
        ),
    ] = None,
    seed: Annotated[int, Option(min=0, help="Seeds the fit and the decisions.")] = 0,
    gamma: Annotated[float, Option(help="The discount.")] = 0.99,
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
    """Improve on logged decisions."""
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
            metavar="MODULE:FUNCTION", help="A function of an observation and the parameters."
        ),
    ],
    parameter: Annotated[
        list[str],
        Option(
            metavar="NAME=LOW:HIGH",
            help="A parameter's range, as in level=0:40, share=0.0:1.0 or levels=[0,0]:[9,20]. It "
            "is whole if both bounds are integers. Repeatable.",
        ),
    ],
    budget: Annotated[
        list[str] | None,
        Option(
            metavar="[NAME=]LIMIT[/episode|/step|/time]",
            help="Limit an expected cost: the key NAME of info, or the cost column of the file "
            "NAME. Repeatable.",
        ),
    ] = None,
    gamma: Gamma = None,
    average: Annotated[bool, Option("--average", help="Maximize the long-run reward.")] = False,
    duration: StepDuration = None,
    timesteps: Annotated[
        float | None,
        Option(help="The most steps.", show_default="1e6; 1e7 for a batched rule in a Simulator"),
    ] = None,
    max_steps: Annotated[int | None, Option(min=1, help="The most steps of a run.")] = None,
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
        Option(metavar="RUN|MODULE:FUNCTION", help="A policy to compare with, on the same draws."),
    ] = None,
    gamma: Annotated[float | None, Option(help="Discount the return.")] = None,
    average: Annotated[bool, Option("--average", help="Score the long-run reward a step.")] = False,
    duration: StepDuration = None,
    max_steps: Annotated[int | None, Option(min=1, help="The most steps of an episode.")] = None,
    env: Annotated[
        str | None, Option(help="An id or a model file to play in.", show_default="the run's")
    ] = None,
    env_kwarg: EnvKwargs = None,
    log: Annotated[
        Path | None, Option(help="A log to score on instead. It is read as a fitted run's own was.")
    ] = None,
    column: LogColumns = None,
    ends: Ends = None,
    bandit: Bandit = False,
    missing: Missing = "error",
    deterministic: Annotated[
        bool, Option("--deterministic", help="Take the likeliest action where the rules allow.")
    ] = False,
    seed: Annotated[int, Option(min=0, help="Seeds the episodes.")] = 0,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="A folder for the figure and the recorded steps.")
    ] = None,
    record: Annotated[
        int | None,
        Option(min=0, metavar="N", help="The runs whose steps go into --out.", show_default="20"),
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
                "--missing, --column, --ends and --bandit go with --log, and --env without it"
            )
        if record and (log or not out):
            raise ValueError("--record needs --out, and an environment in place of a log")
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
    leaves: Annotated[int, Option(min=1, help="The most leaves of the tree.")] = 16,
    scorecard: Annotated[
        int, Option(min=0, help="The most conditions of a scorecard for the tree to test.")
    ] = 0,
    source: Annotated[
        str | None,
        Option(help="An id, a model file or a log to try trees in.", show_default="the run's"),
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
    gamma: Annotated[float | None, Option(help="Discount the return.")] = None,
    average: Annotated[bool, Option("--average", help="Go by the long-run reward a step.")] = False,
    timesteps: Annotated[
        float | None,
        Option(help="The steps of the search.", show_default="1e6; 3e7 in a Simulator"),
    ] = None,
    episodes: Annotated[int | None, Option(min=2, help="Runs for the final evaluation.")] = None,
    seed: Annotated[int, Option(min=0, help="Seeds the search.")] = 0,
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
