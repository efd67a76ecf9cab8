"""Refuses a log with censored outcomes, because none of the estimators corrects for censoring."""

from collections.abc import Hashable, Iterator
from contextlib import suppress

from gpmd_envs.files.cells import flag, text_of
from gpmd_envs.files.header import OTHER, bare_name
from gpmd_envs.files.rows import Column, TableRows

# Survival data usually have a time, and a column that says whether the event was seen by then.
_EVENT_HEADINGS = ("event", "eventobserved", "observed", "status", "death", "died", "dead", "delta")
_TIME_WORDS = ("time", "duration", "surviv", "tenure", "followup", "days", "weeks", "month", "year")


def refuse_censoring(rows: TableRows, declared: bool) -> None:
    """Raise an error if a column marks some of the outcomes in ``rows`` as censored.

    Args:
        rows: Some rows of a log.
        declared: Whether the user named the column that marks censoring, or said there is none.
    """
    for heading in _marking_columns(rows, declared):
        raise ValueError(
            f"the column {heading!r} marks censored outcomes, which are not supported. A time that "
            "was cut short would count as a whole one, so the action under which more people leave "
            "would look worse, and the effect could get the wrong sign. Use an outcome that is "
            "known for everyone, such as survival to a date before anyone left. If the column "
            "means something else, say so with --column censored= (columns={'censored': None})"
        )


def _marking_columns(rows: TableRows, declared: bool) -> Iterator[Hashable]:
    for heading, column in rows.parts.get("censored", {}).items():
        if not all(map(_is_false, _distinct(column))):
            yield heading
    outcome = bare_name(next(iter(rows.parts["reward"])))
    if not declared and any(word in outcome for word in _TIME_WORDS):
        for heading, column in rows.parts.get(OTHER, {}).items():
            if bare_name(heading) in _EVENT_HEADINGS and len(_distinct(column) - {""}) == 2:
                yield heading


def _distinct(column: Column) -> set[str]:
    return {text_of(cell).strip() for cell in column}


def _is_false(cell: str) -> bool:
    with suppress(ValueError):
        return not flag(cell)
    return False
