"""A table stands in a page between `<!-- table: NAME -->` and `<!-- end -->`."""

import re
from pathlib import Path

from scripts.tables.catalogue import TABLES
from scripts.tables.studies import ROOT, stored_rows, stored_settings

MARKED = re.compile(r"<!-- table: (\w+) -->\n.*?<!-- end -->", re.DOTALL)


def pages() -> list[Path]:
    return [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def filled(page: str) -> str:
    return MARKED.sub(lambda match: marked_table(match[1]), page)


def marked_table(name: str) -> str:
    table = TABLES[name]
    rows = [row for file in table.files for row in stored_rows(table.study, file)]
    rows += [row for study, file in table.others.items() for row in stored_rows(study, file)]
    source = "\n".join(
        "`python -m scripts.{command}`, at commit {commit}.".format(**stored_settings(study))
        for study in table.studies
    )
    return f"<!-- table: {name} -->\n\n{table.markdown(rows)}\n{source}\n\n<!-- end -->"
