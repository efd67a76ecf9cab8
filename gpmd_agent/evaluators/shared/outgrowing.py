"""When a default gives up a table for a network, and what it says then."""

from gpmd_agent.problems.visited import VisitedProblem
from gpmd_agent.qfunctions.network import INSTALL
from gpmd_agent.sampling.step_counter import StepCounter

_FEWEST_STATES = 2000  # With fewer, any step limit may yet cover them.
# States found for each step taken. Exploring a table must try each action in each state, which
# keeps this under a half even where every move leads somewhere new.
_NEW_SHARE = 0.55
_STEPS_PER_PAIR = 20  # A listed space keeps its table if the step limit allows this many.

NEW_STATES = (
    "most steps still lead to a state that was never seen, so a table learns next to nothing"
)
GOING_OVER = f"{NEW_STATES}; learning goes on with a network, which has no certificate"


def without_torch() -> str:
    return f"a table of this many states may learn next to nothing; for a network, {INSTALL}"


def outgrown(problem: VisitedProblem, counter: StepCounter) -> bool:
    if len(problem.rows) < max(_FEWEST_STATES, _NEW_SHARE * counter.steps):
        return False
    if problem.observations.open:
        return not problem.terms.custom  # Such a regularizer is written for rows, not observations.
    pairs = len(problem.observations) * len(problem.axes.actions)
    return not _STEPS_PER_PAIR * pairs <= counter.limit < float("inf")
