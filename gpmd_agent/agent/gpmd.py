"""The agent: ``learn``, ``predict``, ``save`` and ``load``."""

import math
import time
from collections.abc import Hashable, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any
from warnings import catch_warnings, simplefilter, warn

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from gpmd_agent.agent import saving, sb3
from gpmd_agent.agent.baseline import Baseline
from gpmd_agent.agent.choosing import in_parts
from gpmd_agent.agent.environment import (
    in_own_order,
    make_from_spec,
    require_raw,
    same_model,
    spec_of,
)
from gpmd_agent.agent.learner import Learner
from gpmd_agent.agent.observers import Printer, ProgressBar, observer_for
from gpmd_agent.agent.sb3_arguments import takes_sb3_arguments
from gpmd_agent.agent.settings import Settings
from gpmd_agent.agent.timing import steps_until
from gpmd_agent.agent.training import Observer, StoppingRule, Training
from gpmd_agent.agent.warnings import doubts
from gpmd_agent.certificates.certificate import Certificate
from gpmd_agent.evaluators import Rollout
from gpmd_agent.evaluators.shared.base import Evaluator
from gpmd_agent.onnx_export.writing import export_network
from gpmd_agent.policies.action_sampler import ActionSampler
from gpmd_agent.policies.archive import opened
from gpmd_agent.policies.policy import Policy, TablePolicy
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.problems.budget import Budget, checked_budgets, tied
from gpmd_agent.problems.criterion import DEFAULT_GAMMA, Criterion
from gpmd_agent.regularizers import Regularizer
from gpmd_agent.regularizers.saved import require_rules
from gpmd_agent.regularizers.tables import Axes, Naming
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_envs.checks import checked_number, require_count
from gpmd_envs.files.writing import PathLike
from gpmd_envs.mdp import TabularMDP
from gpmd_envs.models.model import own_discount
from gpmd_envs.numerics.arrays import Bools, Floats, State, padded
from gpmd_envs.play import pickling
from gpmd_envs.play.adapters import AnyEnv, spaces_of
from gpmd_envs.play.durations import DurationArgument, duration_key, watching_for_durations
from gpmd_envs.play.env import model_behind
from gpmd_envs.play.reordering import reordered_model
from gpmd_envs.play.windows import newest
from gpmd_envs.play.wrappers import observation_normalizers
from gpmd_envs.simulation.memory import hides_state, with_memory
from gpmd_envs.spaces.quantities import Limit
from gpmd_envs.warnings import ConvergenceWarning

# The default number of past steps that a policy sees, if a simulator hides part of its state.
_DEFAULT_MEMORY = 8


def _from_settings(name: str) -> Any:
    return property(
        lambda agent: getattr(agent._learner.settings, name),
        doc=f"The agent's ``{name}``, as the user gave it or as it was chosen.",
    )


class GPMD(Predictor):
    """Generalized policy mirror descent (Zhan et al., 2023) on an environment.

    ``GPMD("MlpPolicy", env, ...)`` works too, as in Stable-Baselines3.

    Args:
        env: A Gymnasium environment, a vector environment (Gymnasium's or SB3's), or a registered
            id.
        regularizer: The hard rules that the policy must obey, and the penalties that it pays. With
            no penalty, the plain return is maximized.
        tau: The weight of the regularizer's penalty, in reward units.
        eta: The step size of mirror descent. None lets the evaluator choose it, and ``math.inf``
            gives policy iteration. With ``Quantities`` that are learned by gradient steps, ``eta``
            multiplies the policy's learning rate. Its default is then 1, and it must be finite.
        gamma: The discount factor. The default is the model's own discount if it has one, and
            otherwise 0.99. It may be 1 if the best total reward is finite.
        evaluator: How Q is estimated: "rollout", "trajectory", "replay", "network", "exact", or an
            object from ``gpmd_agent.evaluators``. "auto" chooses "rollout" for a ``Simulator`` or a
            plain ``TabularEnv``, and "network" for other environments with continuous observations
            or for very many actions. Otherwise it chooses "replay", and switches to "network" if
            new states keep appearing.
        eps_opt: The accuracy to which each policy update's inner optimization problem is provably
            solved, in the paper's units.
        seed: The random seed, which determines the whole run. If None, a seed is drawn and kept in
            ``agent.seed``.
        verbose: 1 prints a line of progress about once a second, and 0 prints nothing.
        algorithm: "gpmd"; "adaptive", which halves ``tau`` in stages; or "pmd", the method that the
            paper compares with.
        oracle: The solver of the inner problem, "accurate" or "wasteful". "wasteful" is for
            experiments, and makes every update as bad as ``eps_opt`` allows.
        tensorboard_log: A folder for TensorBoard's files. It needs the ``sb3`` extra.
        budgets: Limits on the expected costs of the final policy. Budgets do not restrict
            exploration; only hard rules do. With a network, up to the last 28% of the steps of each
            call of ``learn`` go to choosing the Lagrange multipliers and measuring the final
            policy's costs on fresh runs.
        action_levels: The grid that discretizes a float ``Box`` of actions, as the number of levels
            or as their values. Give one entry for all dimensions, or a list with an entry for each
            dimension.
        baseline: The policy that you use today, in any form that ``evaluate`` takes. Learning
            starts from the baseline, restricted to the hard rules. The agent goes on acting by the
            baseline, with a warning, unless fresh runs at the end of ``learn`` show that the
            learned policy is better or that the baseline breaks a budget.
        memory: The number of past observations and actions that the policy sees. The default is 0,
            or 8 for a ``Simulator`` with ``observe=``. Rules and baselines see only the newest
            observation.
        average: Whether to maximize the long-run average reward per step, in place of a discounted
            sum.
        duration: The key of ``info`` that holds a step's length in time. ``gamma`` and ``average``
            then apply per unit of time: a reward counts at the start of its step, and what follows
            the step is discounted by ``gamma**duration``. By default, a model's own durations
            apply. False counts all steps equally.

    Raises:
        ValueError: A setting is out of range, or does not fit the other settings or the
            environment.
        TypeError: An argument is the wrong kind of object, or is an argument of Stable-Baselines3
            that ``GPMD`` does not have.
        MemoryError: The problem's tables do not fit into memory.

    Examples:
        Learn a policy for FrozenLake, and choose an action in state 0:

        >>> from gpmd_agent import GPMD
        >>> agent = GPMD("FrozenLake-v1", seed=0).learn(20_000)
        >>> action, _ = agent.predict(0, deterministic=True)
    """

    stop_reason: str | None
    _has_rules = False
    # Whether learn raises an error if the steps turn out to differ in length. That is the case if
    # durations matter to the objective, and neither the user nor a model has given any.
    _asks_about_durations = False
    regularizer = _from_settings("regularizer")
    evaluator = _from_settings("evaluator")
    gamma = _from_settings("gamma")
    eps_opt = _from_settings("eps_opt")
    seed = _from_settings("seed")
    algorithm = _from_settings("algorithm")
    action_levels = _from_settings("action_levels")
    memory = _from_settings("memory")
    average = _from_settings("average")
    duration = _from_settings("duration")

    @takes_sb3_arguments
    def __init__(
        self,
        env: AnyEnv | str,
        regularizer: Regularizer | None = None,
        *,
        tau: float | None = None,
        eta: float | None = None,
        gamma: float | None = None,
        evaluator: str | Evaluator = "auto",
        eps_opt: float = 1e-9,
        seed: int | None = None,
        verbose: int = 0,
        algorithm: str = "gpmd",
        oracle: str = "accurate",
        tensorboard_log: PathLike | None = None,
        budgets: Sequence[Budget] = (),
        action_levels: object = None,
        baseline: object = None,
        memory: int | None = None,
        average: bool = False,
        duration: DurationArgument = None,
    ) -> None:
        env = gym.make(env) if isinstance(env, str) else env
        spaces_of(env)  # Raises TypeError if env is not an environment.
        if memory is None:
            memory = _DEFAULT_MEMORY * hides_state(env)
        learning_env = with_memory(env, require_count("memory", memory, least=0))
        if average:
            if gamma is not None and gamma != 1:
                raise ValueError(
                    "the long-run average has no gamma; give either average=True or gamma"
                )
            # This γ is a placeholder, which the evaluator replaces with its ``long_run_gamma``.
            gamma = DEFAULT_GAMMA
        model = model_behind(env)
        if gamma is None:
            gamma = own_discount(model, DEFAULT_GAMMA)
        # An undiscounted total reward does not depend on time. A model's durations are therefore
        # only needed with a discount, or for a budget per unit of time.
        by_time = gamma != 1 or any(budget.per == "time" for budget in checked_budgets(budgets))
        key = duration_key(duration, by_time and model is not None and model.durations is not None)
        self._asks_about_durations = by_time and duration is None and key is None
        settings = Settings.checked(
            learning_env,
            regularizer,
            evaluator,
            tau,
            eta,
            gamma,
            eps_opt,
            seed,
            algorithm,
            oracle,
            budgets,
            action_levels,
            int(memory),
            average,
            key,
        )
        require_raw(env, settings.objective, baseline)
        learner = Learner.new(settings, learning_env)
        if baseline is not None:
            # A policy either has one distribution over whole actions, or a separate distribution
            # for each part of an action. If the baseline is one of this package's policies, the
            # learner can imitate it only by using the same form.
            parts = Baseline(baseline, learner.problem.spaces).parts
            if parts and parts != len(learner.problem.spaces.actions.part_sizes):
                settings = replace(settings, evaluator=in_parts(settings.evaluator, parts))
                learner = Learner.new(settings, learning_env)
            learner.baseline = Baseline(baseline, learner.problem.spaces)
            learner.keeps_baseline = True
        self._adopt(learner, env, spec_of(env))
        self._learning_env = learning_env
        self.verbose = verbose
        self.tensorboard_log = tensorboard_log

    def learn(
        self,
        total_timesteps: float | None = None,
        callback: object = None,
        *,
        iterations: int | None = None,
        progress_bar: bool = False,
        target_gap: float | None = None,
        tb_log_name: str = "GPMD",
        reset_num_timesteps: bool = False,
        log_interval: int | None = 1,
        target_likely_gap: float | None = None,
        seconds: float | None = None,
    ) -> "GPMD":
        """Continue learning until a limit is reached. ``stop_reason`` then names that limit.

        A call that neither takes a step nor makes an iteration leaves the agent as it was.

        Args:
            total_timesteps: The maximum number of transitions that this call may sample.
            callback: A function of ``(agent)``, which is called after each iteration; a function of
                ``(locals, globals)`` or an SB3 callback, which is called after each step; or a list
                of callbacks. A callback stops the run by returning False.
            iterations: The maximum number of iterations that this call may make.
            progress_bar: Whether to show a progress bar on standard error.
            target_gap: Stop once the certificate's ``gap`` is at most this value. If another limit
                is reached first, a ``ConvergenceWarning`` is given.
            tb_log_name: The name of the run in TensorBoard.
            reset_num_timesteps: Whether to count steps from zero again, and start a new run in
                TensorBoard. The agent keeps what it has learned.
            log_interval: The number of iterations between two records in TensorBoard, or None for
                no records.
            target_likely_gap: Like ``target_gap``, but for the certificate's estimate
                ``likely_gap``.
            seconds: A limit on the wall-clock time, in place of ``total_timesteps``. Up to a
                quarter of the time goes to trial runs, which measure the speed and are then
                discarded. The call then plans for the number of steps that fit into the remaining
                time. ``num_timesteps`` grows by that number, so passing it as ``total_timesteps``
                repeats the run. If the time runs out first, the call still makes its final checks,
                and ``stop_reason`` is "seconds".

        Returns:
            The agent itself.

        Raises:
            ValueError: A limit is out of range, or both ``seconds`` and ``total_timesteps`` are
                given, or the agent was loaded without an environment or code that it needs.
            TypeError: ``callback`` is not one of the kinds above.
        """
        require_rules(self.regularizer)
        if self.env is None:
            self._remake_env()
        learner = self._learner
        deadline = math.inf
        if seconds is not None:
            if total_timesteps is not None:
                raise ValueError(
                    "seconds and total_timesteps both limit the length of training; give only one "
                    "of them"
                )
            deadline = time.monotonic() + checked_number("seconds", seconds, 0, math.inf, "()")
            if learner.sampler.takes_steps:
                total_timesteps = steps_until(deadline, self._trial)
        limits = StoppingRule.of(
            learner, total_timesteps, iterations, target_gap, target_likely_gap
        )
        limits = replace(limits, deadline=deadline)
        end = learner.counter.steps + limits.timesteps
        if reset_num_timesteps:
            learner.origin = learner.counter.steps
        observers = self._observers(
            callback, progress_bar, tb_log_name, log_interval, reset_num_timesteps
        )
        self.stop_reason = "interrupted"
        with watching_for_durations(self._asks_about_durations):
            self.stop_reason = Training(learner, limits, observers).run(self._learning_env)
        if seconds is not None and self.stop_reason == "timesteps":
            # With ``seconds``, the call plans a limit on its steps, and may stop a few steps short
            # of it. Those steps are added to num_timesteps anyway. The user can then pass
            # num_timesteps as total_timesteps, which gives the same limit and so repeats the run.
            learner.origin -= int(end - learner.counter.steps)
        ran_out = self.stop_reason in ("timesteps", "iterations", "seconds")
        for doubt, category in doubts(learner):
            warn(doubt, category, stacklevel=2)
        if target_likely_gap is not None and ran_out:
            warn(
                f"the {self.stop_reason} ran out with the likely gap to the optimal value at "
                f"{self.certificate.likely_gap:.3g}; call learn again to continue training",
                ConvergenceWarning,
                stacklevel=2,
            )
        if target_gap is not None and ran_out:
            warn(
                f"the {self.stop_reason} ran out with the gap at {self.certificate.gap:.3g}, above "
                f"target_gap={target_gap:g} ({self.certificate.basis}); call learn again to "
                "continue training",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def predict(
        self,
        observation: object,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = False,
        action_masks: object = None,
        *,
        action_limits: Sequence[Limit] | None = None,
    ) -> tuple[Any, Any]:
        """Choose an action for one observation or for a batch, as Stable-Baselines3 does.

        Args:
            observation: One observation, or a batch of observations.
            state: For a policy with a memory, the state that the previous call returned. None
                starts with an empty memory.
            episode_start: For each observation, whether it begins an episode, which clears the
                memory.
            deterministic: Whether to take the likeliest action, except in a state where always
                doing so would break a cap or a floor. An agent with budgets always samples, since
                its likeliest actions may overspend.
            action_masks: The allowed actions, if the environment has masks. They may be left out
                for a ``Simulator``, which the agent asks for them. They may also be left out for a
                tabular agent, in the states of its model and in the states that it has seen.
            action_limits: For ``Quantities``, the state's list of ``Limit`` objects, which may be
                empty. ``action_masks`` is then only for the action's discrete parts, if it has any.

        Returns:
            A pair of the action, or a batch of actions, and the state to pass to the next call.

        Raises:
            BudgetError: The policy is over a budget. See ``budget_status``.
            ValueError: The environment has masks, and a mask that the agent cannot know is left
                out.
        """
        masks = self._learner.problem.given_mask(action_masks, action_limits)
        return super().predict(observation, state, episode_start, deterministic, masks)

    def export(self, path: PathLike) -> None:
        """Write a network's policy to an ``.onnx`` file, with its input scaling, mask and rules.

        The graph is checked against ``action_probabilities`` before it is written. To export a
        tabular policy, or to get Python or SQL, export a tree from ``distill``.

        Args:
            path: The file to write. Its name must end in ``.onnx``.

        Raises:
            ValueError: The path has another suffix, the policy is a table, the agent still acts by
                its baseline (see ``keeps_baseline``), or a rule cannot be expressed in the graph.
            BudgetError: The policy is over a budget.
            ImportError: The ``onnx`` extra is not installed.
        """
        if self._learner.hands_out_baseline:
            raise ValueError(
                "this agent keeps to its baseline, which means that it plays the baseline's "
                "actions and has no policy of its own to export; use the baseline itself, or a "
                "tree from distill"
            )
        self._require_budgets()
        export_network(self._current_policy(), path)

    @classmethod
    def load(
        cls,
        path: PathLike,
        env: AnyEnv | str | None = None,
        *,
        regularizer: Regularizer | None = None,
        evaluator: Evaluator | None = None,
        budgets: Sequence[Budget] | None = None,
        baseline: object = None,
    ) -> "GPMD":
        """Open a saved agent.

        A saved file holds no code. Most agents can predict without further arguments, but an agent
        needs its environment and any code of your own to continue learning.

        Args:
            path: The file that ``save`` wrote.
            env: The environment to continue in. It may be left out if the agent's environment came
                straight from ``gym.make``. A labelled model may list its states and actions in
                another order. They are then matched by label, and ``predict`` uses the positions of
                ``env``.
            regularizer: The agent's regularizer, if it held code of your own. A rule that is a
                function of the observation is needed even to predict.
            evaluator: The agent's evaluator, if it held code of your own.
            budgets: All the agent's budgets, if one of their costs was a function.
            baseline: The agent's baseline. An agent that still acts by its baseline (see
                ``keeps_baseline``) needs it even to predict.

        Returns:
            The agent.

        Raises:
            ValueError: The file is damaged, is from a newer release or does not hold an agent, or
                an argument does not match the saved agent.
            TypeError: An argument is the wrong kind of object.
            OSError: The file cannot be opened.
        """
        code = saving.UserCode.checked(regularizer, evaluator, budgets, baseline)
        with opened(path) as content:
            if content["kind"] != "agent":
                raise ValueError(f"{path} holds a {content['kind']}; open it with gpmd_agent.load")
            agent = cls._restored(content, code)
        agent._attach(env)
        return agent

    @property
    def default_limits(self) -> tuple[float, float]:
        """The limits on timesteps and on iterations that ``learn()`` uses if given neither."""
        if self.env is None:
            self._remake_env()
        limits = StoppingRule.of(self._learner, None, None, None)
        return limits.timesteps, limits.iterations

    def set_env(self, env: AnyEnv | str, force_reset: bool = True) -> None:
        """Continue in another environment that has the same observation and action spaces.

        The agent keeps its policy. A tabular agent goes on learning from its earlier steps until
        the new environment contradicts them, but its certificate and its cost estimates use only
        the new steps.

        Args:
            env: The new environment, or its id.
            force_reset: Accepted for compatibility with Stable-Baselines3. It has no effect, since
                each call of ``learn`` resets the environment anyway.

        Raises:
            ValueError: The environment's spaces or labels do not match the agent's.
        """
        self._attach(env, replaced=not same_model(self.env, env))
        self._env_spec = spec_of(self.env)

    def get_env(self) -> Any:
        """Return the environment in the form that Stable-Baselines3's models return it.

        Returns:
            A ``DummyVecEnv`` around a single environment. A vector environment is returned as it
                is.
        """
        return sb3.as_vec_env(self.env)

    @property
    def policy(self) -> Floats:
        """(S, A): the probability of each of ``actions`` in each of ``states``."""
        return self._current_policy().as_table().whole()

    @property
    def q(self) -> Floats:
        """(S, A): the regularized action values Q_τ of the policy.

        With Monte Carlo rollouts or the "trajectory" evaluator, these are the values of the
        previous iteration's policy, which was the last to be evaluated.
        """
        problem = self._table().problem
        q = padded(self._learner.q().table, problem.oracle.shape[0])
        return problem.whole(problem.reported_q(q))

    @property
    def xi(self) -> Floats:
        """(S, A): mirror descent's dual variable ξ, with each row's maximum subtracted.

        ξ accumulates the estimates of Q by the update ξ ← (ξ + ηQ̂)/(1 + ητ). In each state, the
        policy is the distribution p that maximizes ⟨ξ, p⟩ − h(p), where h is the regularizer.
        """
        problem = self._table().problem
        dual = self._learner.iterate.dual
        q = padded(dual.q.table, problem.oracle.shape[0])
        regret = q - q.max(axis=1, keepdims=True)
        return problem.whole(regret * np.where(regret < 0, dual.precision, 0))

    @property
    def playable(self) -> Bools:
        """(S, A): whether each action is available, in the visited states that are not terminal."""
        problem = self._table().problem
        return problem.whole(problem.playable)

    @property
    def certificate(self) -> Certificate:
        """A bound on how far the policy is from the best policy under the same rules."""
        if not self._learner.problem.ready and not self._learner.is_cached("certificate"):
            self._remake_env()
        return self._learner.certificate()

    @property
    def evaluation(self) -> Evaluation | None:
        """The policy's value, costs and gain over the baseline, on runs not used for learning.

        The value is the return discounted by ``gamma``, or the long-run average reward. The penalty
        is not subtracted. These confirming runs are played at the end of each call of ``learn``,
        and count towards its steps. The evaluation is None for a tabular agent with no baseline, or
        if the steps did not allow a whole run.
        """
        confirmed = self._learner.confirmed
        return confirmed.evaluation if confirmed else None

    @property
    def keeps_baseline(self) -> bool:
        """Whether the agent acts by its baseline, since no gain over the baseline was shown."""
        return self._learner.hands_out_baseline

    @property
    def budgets(self) -> list[Budget]:
        """The agent's budgets.

        A cost table that had no labels of its own is labelled with the agent's ``states`` and
        ``actions``, so that it stays correct in a model that lists them in another order.
        """
        return tied(self._learner.settings.budgets, self._learner.problem.axes)

    @property
    def costs(self) -> Floats:
        """The policy's estimated cost for each budget."""
        return self._learner.budget_report().cost.copy()

    @property
    def cost_intervals(self) -> list[tuple[float, float]]:
        """A 95% confidence interval for each of ``costs``.

        A budget is shown to hold if its whole interval lies below the limit.
        """
        intervals = self._learner.cost_intervals()
        return [(low, high) for low, high in intervals.tolist()]

    @property
    def budget_status(self) -> tuple[str, ...]:
        """For each budget, "kept", "likely" or "over".

        - "kept": the cost's whole confidence interval is within the limit.
        - "likely": only the cost's estimate is within the limit.
        - "over": the estimate is above the limit, or there is no estimate yet.

        If a budget is "over", then ``predict``, ``action_probabilities``, ``export`` and
        ``distill`` raise ``BudgetError``. They do not raise it during ``learn``, or if the agent
        acts by its baseline. An agent from a file of format 4 or earlier has an empty status until
        it learns again.
        """
        return self._learner.budget_status()

    @property
    def shadow_prices(self) -> Floats:
        """Each budget's Lagrange multiplier: the estimated value of one more unit of its limit."""
        return self._learner.budget_report().price.copy()

    @property
    def num_timesteps(self) -> int:
        """The number of transitions sampled so far."""
        return self._learner.timesteps

    @property
    def ep_info_buffer(self) -> list[dict[str, float]]:
        """The return ``r`` and the length ``l`` of the last hundred episodes played."""
        return [{"r": r, "l": steps} for r, steps in self._learner.sampler.episodes or ()]

    @property
    def history(self) -> list[dict[str, Any]]:
        """A dict of statistics for each iteration, such as its ``value`` and ``timesteps``."""
        return self._learner.history

    @property
    def states(self) -> Sequence[Hashable]:
        """The state labels, in the order of the rows of ``policy`` and ``q``."""
        return self._learner.problem.axes.states

    @property
    def actions(self) -> Sequence[Hashable]:
        """The action labels, in the order of the columns of ``policy`` and ``q``."""
        return self._learner.problem.axes.actions

    @property
    def tau(self) -> float:
        """The current weight of the penalty, which the adaptive algorithm halves in stages."""
        return self._learner.iterate.tau

    @property
    def eta(self) -> float:
        """The step size of the last iteration, or of the first if none has been made yet."""
        learner = self._learner
        step = learner.iterate.eta or learner.settings.eta
        return step or learner.estimator.default_eta(self.tau, 0.0)

    def _trial(self, steps: int) -> None:
        """Let a copy of the agent learn for ``steps`` steps, in the same environment."""
        learner = self._learner
        baseline = learner.baseline and learner.baseline.policy
        code = saving.UserCode(self.regularizer, self.evaluator, learner.settings.budgets, baseline)
        with catch_warnings():
            simplefilter("ignore")
            other = self._restored(deepcopy(self._content()), code)
            other._attach(self.env)
            other.learn(steps)

    def _table(self) -> TablePolicy:
        return self._learner.iterate.policy.as_table()

    def _current_policy(self) -> Policy:
        if not self._has_rules:
            require_rules(self.regularizer)
            self._has_rules = True
        return self._learner.policy()

    @property
    def _estimated_costs(self) -> Floats:
        return self.costs

    def _require_budgets(self) -> None:
        """Raise ``BudgetError`` if the policy is over a budget, with two exceptions.

        During ``learn``, callbacks may use the policy that is being learned. An agent that acts by
        its baseline may be used too, since the baseline is the user's own policy.
        """
        learner = self._learner
        if learner.settings.budgets and not (learner.is_learning or learner.keeps_baseline):
            super()._require_budgets()

    def _own_budgets(self) -> list[Budget]:
        return self.budgets

    @property
    def _criterion(self) -> Criterion:
        return self._learner.problem.objective.criterion

    @property
    def _normalizers(self) -> list[Any] | None:
        return observation_normalizers(self.env) if self._is_normalized else None

    def __getstate__(self) -> State:
        """Pickle what ``save`` writes, the user's code, and the environment if it pickles."""
        try:
            env = pickling.dumps(self.env)
        except Exception:  # Processes, files and windows each fail with a different error.
            env = pickling.dumps(None)
        own = {name: vars(self)[name] for name in ("verbose", "tensorboard_log", "stop_reason")}
        learner = self._learner
        baseline = learner.baseline and learner.baseline.policy
        code = pickling.dumps(
            (self.regularizer, self.evaluator, learner.settings.budgets, baseline)
        )
        return {
            "content": self._content(),
            "env": env,
            "code": code,
            "own": own,
            "random": self._action_sampler.random,
        }

    def __setstate__(self, state: State) -> None:
        other = self._restored(state["content"], saving.UserCode(*pickling.loads(state["code"])))
        other._attach(pickling.loads(state["env"]))
        vars(self).update(vars(other) | state["own"])
        self._action_sampler.random = state["random"]

    def _content(self) -> State:
        shown = self._action_sampler.source
        return {
            "kind": "agent",
            **saving.described(self._learner),
            "env": self._env_spec,
            "normalized": self._is_normalized,
            "shown": shown and (shown.states, shown.actions),
        }

    @classmethod
    def _restored(cls, content: State, code: saving.UserCode) -> "GPMD":
        """Rebuild an agent from a file's content, with no environment attached."""
        agent = cls.__new__(cls)
        agent._adopt(saving.restored(content, code), None, content["env"])
        agent._is_normalized = content["normalized"]
        if content["shown"]:
            agent._show(Axes(*content["shown"], naming=Naming.POSITIONS))
        return agent

    def _attach(self, env: Any, replaced: bool = False) -> None:
        """Continue in ``env``. None leaves the agent as it is, unless ``replaced`` is true.

        ``replaced`` says that ``env`` may behave differently from the environment that the agent
        has learned in.
        """
        if env is None and not replaced:
            return
        env = gym.make(env) if isinstance(env, str) else env
        learner = self._learner
        require_raw(env, learner.settings.objective, learner.baseline)
        restarts = isinstance(self.evaluator, Rollout) and self.evaluator.restart is not None
        ordered, shown = in_own_order(with_memory(env, self.memory), learner.problem, restarts)
        if replaced:
            learner.move_to(ordered)
        else:
            learner.attach(ordered)
        self.env = env
        self._is_normalized = bool(observation_normalizers(env))
        self._learning_env = ordered
        self._show(shown)

    def _show(self, axes: Axes | None) -> None:
        """Set the order of the state and action indices that ``predict`` takes and returns.

        The indices follow the labels in ``axes``. If ``axes`` is None, they follow the agent's own
        ``states`` and ``actions``.
        """
        sampler = ActionSampler(None, axes)
        sampler.random = self._action_sampler.random
        self._action_sampler = sampler

    def _adopt(self, learner: Learner, env: Any, env_spec: dict[str, Any] | None) -> None:
        self._learner = learner
        self._action_sampler = ActionSampler(learner.settings.seed)
        self.env = env
        self._env_spec = env_spec
        self._is_normalized = bool(observation_normalizers(env))
        spaces = learner.problem.spaces
        self.observation_space = newest(spaces.observations.space)
        self.action_space = spaces.actions.space
        self.verbose = 0
        self.tensorboard_log = None
        self.stop_reason = None
        self._run_logger: sb3.RunLogger | None = None
        # The environment to learn in. It is ``env``, but with its states and actions in the order
        # of the agent's ``states`` and ``actions``.
        self._learning_env = env

    def _remake_env(self) -> None:
        self._attach(make_from_spec(self._env_spec))

    def _observers(
        self, callback: object, progress_bar: bool, run_name: str, interval: int | None, anew: bool
    ) -> list[Observer]:
        if self._run_logger and (
            anew or self._run_logger.place != (self.tensorboard_log, run_name)
        ):
            self._run_logger.logger.close()
            self._run_logger = None
            anew = True
        listed = callback if isinstance(callback, list | tuple) else [callback]
        callbacks = [each for each in listed if each is not None]
        observers = [
            sb3.Callback(self, each, self._open_run_logger(run_name, anew))
            if sb3.is_callback(each)
            else observer_for(self, each)
            for each in callbacks
        ]
        interval = None if interval is None else require_count("log_interval", interval)
        if self.tensorboard_log and interval:
            observers.append(sb3.TensorBoardLog(self._open_run_logger(run_name, anew), interval))
        if progress_bar or self.verbose:
            observers.append(ProgressBar(self) if progress_bar else Printer(self))
        return observers

    def _open_run_logger(self, run_name: str, anew: bool) -> sb3.RunLogger:
        self._run_logger = self._run_logger or sb3.RunLogger(
            self, run_name, bool(self.history) and not anew
        )
        return self._run_logger


def model_of(agent: GPMD) -> TabularMDP:
    """Return the environment's model, ordered like ``agent.states`` and ``agent.actions``.

    If the learner already holds the model, it is returned without being verified again.
    """
    if agent.memory:
        raise ValueError(
            f"the agent has a memory of {agent.memory}, and a model has no states for a policy's "
            "memory; use evaluate(agent, env) to score it by simulation"
        )
    if agent._learner.problem.model:
        return agent._learner.problem.model
    mdp = TabularMDP.from_env(agent.env)
    if agent._learning_env is agent.env:
        return mdp
    return reordered_model(mdp, agent._learning_env.states, agent._learning_env.actions)


def table_in(agent: GPMD, mdp: TabularMDP) -> Floats:
    """Return ``agent.policy``, restricted to the available actions of ``mdp``.

    ``mdp`` is the result of ``model_of(agent)``. The restriction is needed because a learner that
    samples does not know which actions are available in the states that it has not visited.
    """
    table = agent.policy
    rows = np.flatnonzero((table * ~mdp.available).any(axis=1))
    if len(rows):
        policy = agent._current_policy()
        index = policy.problem.spaces.observations
        masked = [(index.key_at(s), mdp.available[s].tobytes()) for s in rows.tolist()]
        table[rows] = policy.distribution(masked).p
    return table
