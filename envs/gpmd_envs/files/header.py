"""Matches a table's column headings to roles, such as "state", "action" or "reward"."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any
from warnings import warn

from gpmd_envs.files.cells import text_of
from gpmd_envs.warnings import ReadingWarning

# The other headings that are accepted for each role, besides the role's own name. Case, spaces and
# punctuation are ignored.
STEP_COLUMNS = {
    "state": ("s", "idstatefrom", "from", "fromstate", "observation", "obs"),
    "action": ("a", "idaction"),
    "next_state": ("sp", "idstateto", "to", "tostate", "nextobservation", "nextobs"),
    "reward": ("r",),
    "terminated": ("done", "terminal"),
}
Places = dict[str, list[int]]
# The key for the columns that were matched to no role, such as "state" or "reward".
OTHER = "other"


@dataclass(frozen=True)
class Schema:
    """The columns that one kind of table has.

    Attributes:
        kind: The word for the table in messages, such as "model", if it has no file name.
        known: The alternative headings of each role. It is an error if two columns match the same
            role.
        required: The roles that must be present, in the order of the cells in a row that is given
            as a plain tuple.
        likely: Further headings for each role, best first, which are tried if no ``known`` heading
            matches. An entry such as ``a+b`` selects all of these columns that are present.
        chosen: The headings or positions that the user gave for a role. They override ``known`` and
            ``likely``.
        one_of: Roles of which at least one must be present.
        keeps_others: Whether columns without a role are read too, and not reported as ignored.
    """

    kind: str
    known: Mapping[str, Sequence[str]]
    required: Sequence[str]
    likely: Mapping[str, Sequence[str]] = field(default_factory=dict)
    chosen: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    one_of: Sequence[str] = ()
    keeps_others: bool = False

    @property
    def by_position(self) -> bool:
        """Whether the user chose all required columns by position, so no header is needed."""
        named = all(role in self.chosen for role in self.required)
        return named and all(str(x).isdecimal() for each in self.chosen.values() for x in each)

    def missing(self, header: Sequence[Any]) -> list[str]:
        places = self._matched(header)
        lacking = [role for role in self.required if role not in places and role not in self.chosen]
        for role, names in self.chosen.items():
            lacking += [repr(x) for x, place in zip(names, places[role], strict=True) if place < 0]
        if self.one_of and places.keys().isdisjoint(self.one_of):
            lacking.append(f"one of {', '.join(self.one_of)}")
        return lacking

    def places(self, header: Sequence[Any], where: str, strict: bool) -> Places:
        """Return the column indices of each role.

        If ``strict``, an unused heading that closely resembles an absent role raises an error,
        since it is probably a typo. ``where`` names the table in messages.
        """
        places = {role: found for role, found in self._matched(header).items() if found}
        for role in places.keys() & self.known.keys() - self.chosen.keys():
            if len(places[role]) > 1:
                first, second = (header[place] for place in places[role][:2])
                raise ValueError(
                    f"{where}: the columns {first!r} and {second!r} both mean {role}; remove or "
                    "rename one of them"
                )
        used = {place for found in places.values() for place in found}
        ignored = [x for place, x in enumerate(header) if place not in used and text_of(x).strip()]
        absent = [role for role in self.known if role not in places and role not in self.chosen]
        for heading in ignored if strict else ():
            near = get_close_matches(bare_name(heading), absent, 1, 0.8)
            if near:
                raise ValueError(f"{where}: unknown column {heading!r}; did you mean {near[0]!r}?")
        if self.keeps_others:
            return places | {OTHER: [i for i in range(len(header)) if i not in used]}
        report_ignored(where, ignored)
        return places

    def hint(self, header: Sequence[Any]) -> str:
        """The remedy for a ``header`` that lacks a column, as the end of an error message."""
        if not self.likely:
            return ""
        return "; name them with --column ROLE=NAME (columns= in Python), or give their positions"

    def _matched(self, header: Sequence[Any]) -> Places:
        names = list(map(bare_name, header))
        places = self._chosen_places(header)
        for roles in ({r: ["+".join((r, *x))] for r, x in self.known.items()}, self.likely):
            for role, choices in roles.items():
                # A column normally has only one role. The exception is the "cluster" column, which
                # groups rows that are not independent. For example, a customer id may identify both
                # the cluster and the episode.
                taken = {i for each, found in places.items() if each != "cluster" for i in found}
                for choice in choices:
                    wanted = dict.fromkeys(map(bare_name, choice.split("+")))
                    found = [i for x in wanted for i, name in enumerate(names) if name == x]
                    found = [place for place in found if place not in taken]
                    if found:
                        places.setdefault(role, found)
        return places

    def _chosen_places(self, header: Sequence[Any]) -> Places:
        """Return the indices of the columns that the user chose, with −1 for a missing column.

        Positions count from 0, unless they fit the header only when counted from 1.
        """
        given = [int(x) for each in self.chosen.values() for x in each if str(x).isdecimal()]
        origin = int(bool(given) and min(given) > 0 and max(given) == len(header))

        # If several columns have the same name, the first such column is used.
        backwards = list(enumerate(header))[::-1]
        exact = {heading: i for i, heading in backwards}
        alike = {bare_name(heading): i for i, heading in backwards}
        by_position = self.by_position

        def place(name: str) -> int:
            if str(name).isdecimal() and (by_position or name not in exact):
                return int(name) - origin if int(name) - origin < len(header) else -1
            return exact[name] if name in exact else alike.get(bare_name(name), -1)

        return {role: list(map(place, names)) for role, names in self.chosen.items()}


def report_ignored(where: str, headings: Sequence[object]) -> None:
    if headings:
        warn(
            f"{where}: ignored the column(s) {', '.join(map(repr, headings))}",
            ReadingWarning,
            stacklevel=5,
        )


def bare_name(heading: object) -> str:
    text = unicodedata.normalize("NFKC", str(heading)).strip().lower()
    return "sp" if text == "s'" else re.sub(r"[\W_]", "", text)
