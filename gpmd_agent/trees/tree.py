"""The ``Tree`` class, which ``distill`` returns."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from pathlib import Path

from gpmd_agent.logs.recognizing import LogMark
from gpmd_agent.policies.action_sampler import ActionSampler
from gpmd_agent.policies.policy import Policy
from gpmd_agent.policies.predictor import Predictor
from gpmd_agent.problems.budget import Budget, described_budgets, restored_budgets, tied
from gpmd_agent.problems.criterion import Criterion
from gpmd_agent.regularizers import Regularizer
from gpmd_agent.runs.evaluation import Evaluation
from gpmd_agent.trees import code, text
from gpmd_agent.trees.domains import Domain
from gpmd_agent.trees.leaf_gains import LeafGain, LeafGains
from gpmd_agent.trees.nodes import Node, described_node, leaves_of, restored_node
from gpmd_agent.trees.reducing import reduced
from gpmd_envs.files.writing import PathLike, replacing
from gpmd_envs.numerics.arrays import Floats, State


class Tree(Predictor):
    """A decision tree that takes the same observations as its teacher, and keeps its hard rules.

    Trees come from ``distill`` or ``load``. ``str(tree)`` shows the tree as nested if-else rules. A
    saved tree contains only the features and the categories that it tests.

    Args:
        root: The root node.
        domain: The features that the nodes test, the actions and the hard rules.
        budgets: The budgets that the tree was checked against.

    Attributes:
        evaluation: The tree's value and costs, and its gain over the ``baseline`` of ``distill``.
            Without a baseline, the gain is over the teacher.
        teacher_evaluation: The same evaluation, with the gain always over the teacher. That gain
            shows what the tree's simplicity costs.
        budgets: The budgets that the tree was checked against.
    """

    evaluation: Evaluation
    teacher_evaluation: Evaluation

    def __init__(self, root: Node, domain: Domain, budgets: Sequence[Budget] = ()) -> None:
        self._root = root
        self._domain = domain
        self.budgets = tied(budgets, domain.spaces.axes)
        self._action_sampler = ActionSampler(None)
        self._marks: list[State] = []
        self._gains: LeafGains | None = None
        self._summed_by = Criterion()  # How the reward was summed when the tree was chosen.

    @property
    def n_leaves(self) -> int:
        return len(leaves_of(self._root))

    @property
    def leaf_gains(self) -> list[LeafGain] | None:
        """For a tree from a log of single decisions, statistics for each leaf in printed order.

        Each entry has the leaf's ``share`` of the rows, its mean ``gain`` in those rows, and the
        95% ``interval`` of that gain. The gain is over the ``baseline`` of ``distill``, or else
        over the logged behaviour. For any other tree, this is None.
        """
        return self._gains.leaves if self._gains else None

    @property
    def actions(self) -> Sequence[Hashable]:
        """The action labels, in the order of the columns of ``action_probabilities``."""
        return self._domain.spaces.axes.actions

    @property
    def budget_status(self) -> tuple[str, ...]:
        """For each budget, "kept", "likely" or "over", according to the tree's ``evaluation``.

        The words have the same meaning as in ``GPMD.budget_status``.
        """
        return self.evaluation.budget_status if self.budgets else ()

    @property
    def _estimated_costs(self) -> Floats:
        return self.evaluation.costs

    def __str__(self) -> str:
        return text.as_rules(self._root, self._domain, self._gains)

    def __repr__(self) -> str:
        return f"Tree({self.n_leaves} leaves)"

    def export(self, path: PathLike, dialect: str | None = None, *, mask: bool = False) -> None:
        """Write a Python function (.py), an SQL expression (.sql), or a figure (.png or .svg).

        Python and SQL code is checked against the tree's own decisions before it is written. The
        exported code either reads an input value as ``predict`` does, or fails with an error.

        If an action mask may overrule the tree, the code takes that mask as an input. The Python
        function is then ``predict(observation, action_mask)``, and the SQL reads a column
        ``allowed_ACTION`` for each action. No mask is needed if the tree's own tests already ensure
        that it never takes a masked action.

        Args:
            path: The file to write. Its suffix chooses the format.
            dialect: The SQL dialect, such as "sqlite", "postgres", "duckdb", "mysql", "bigquery",
                or any other that sqlglot knows. The default is standard SQL, which MySQL refuses.
            mask: Whether Python or SQL takes the mask as an input even if the tree does not need
                it. Use this if the mask may come to depend on more than it did when the tree was
                made.

        Raises:
            BudgetError: If the tree is over one of its budgets.
            ValueError: If the suffix or the dialect is unknown, if a dialect is given for a file
                that is not SQL, or if the code fails its check. Python and SQL are also refused if
                a leaf randomizes, or if a hard rule that differs between states may overrule a leaf
                and the states are not those of a model.
        """
        self._require_budgets()
        suffix = Path(path).suffix.lower()
        checks = reduced(self._root, self._domain)
        if suffix not in (".py", ".sql", ".png", ".svg"):
            raise ValueError(f"a tree is exported to .py, .sql, .png or .svg, got {suffix or path}")
        if dialect is not None and suffix != ".sql":
            raise ValueError(f"a dialect is for .sql, not for {suffix}; leave dialect out")
        if suffix == ".py":
            content = code.checked_python(*checks, mask).encode()
        elif suffix == ".sql":
            content = code.checked_sql(*checks, dialect, mask).encode()
        else:
            from gpmd_agent.trees.figure import drawn

            content = drawn(self._root, self._domain, self._gains, suffix[1:])
        with replacing(path) as file:
            file.write(content)

    def _current_policy(self) -> Policy:
        return self._policy

    def _own_budgets(self) -> list[Budget]:
        return self.budgets

    @property
    def _criterion(self) -> Criterion:
        return self._summed_by

    def _log_marks(self) -> list[State]:
        return self._marks

    @cached_property
    def _policy(self) -> Policy:
        return self._domain.policy(self._root)

    def _content(self) -> State:
        root, domain = reduced(self._root, self._domain)
        return {
            "kind": "tree",
            "root": described_node(root),
            "domain": domain.state(),
            "budgets": described_budgets(self.budgets),
            "evaluation": vars(self.evaluation),
            "logs": [LogMark(**mark).state() for mark in self._marks],
            "teacher_evaluation": vars(self.teacher_evaluation),
            "gains": self._gains,
            "duration": self._summed_by.duration,
            "objective": (self._summed_by.gamma, self._summed_by.average),
        }

    @classmethod
    def _restored(cls, content: State, regularizer: Regularizer | None) -> "Tree":
        domain = Domain.restored(content["domain"], regularizer)
        tree = cls(restored_node(content["root"]), domain, restored_budgets(content["budgets"]))
        tree.evaluation = Evaluation(**content["evaluation"])
        tree._marks = [vars(LogMark.restored(mark)) for mark in content["logs"]]
        tree.teacher_evaluation = Evaluation(**content["teacher_evaluation"])
        if content["gains"]:
            leaves, other = content["gains"]
            tree._gains = LeafGains([LeafGain(*leaf) for leaf in leaves], other)
        gamma, average = content["objective"]
        tree._summed_by = Criterion(gamma, average, duration=content["duration"])
        return tree

    def __reduce__(self) -> tuple[Callable[..., "Tree"], tuple[State, Regularizer | None]]:
        return self._restored, (self._content(), self._domain.regularizer)
