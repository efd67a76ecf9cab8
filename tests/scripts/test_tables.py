"""The manual shows what was stored, and what is stored is what a script wrote."""

import pytest

from scripts.tables import studies
from scripts.tables.catalogue import TABLES
from scripts.tables.layout import PlainNumbers, Table
from scripts.tables.pages import MARKED, filled, marked_table, pages
from scripts.tables.studies import STUDIES, Study, stored_rows, stored_settings


def test_the_pages_show_each_table_once_as_its_rows_have_it():
    texts = [page.read_text() for page in pages()]
    assert [filled(text) for text in texts] == texts
    assert sorted(name for text in texts for name in MARKED.findall(text)) == sorted(TABLES)
    assert filled("<!-- table: contest -->\n<!-- end -->").count("\n|") > 2


@pytest.mark.parametrize("name", TABLES)
def test_no_column_is_empty(name):
    _, _, *lines = [x.split("|")[1:-1] for x in marked_table(name).splitlines() if x[:1] == "|"]
    assert lines
    assert all("".join(column).strip() for column in zip(*lines, strict=True))


def test_the_stored_rows_are_those_of_the_studies_as_they_stand():
    stored = {path.name: stored_settings(path.name)["command"] for path in studies.ROWS.iterdir()}
    assert stored == {name: study.command for name, study in STUDIES.items()}
    assert {study for table in TABLES.values() for study in table.studies} == set(STUDIES)


def test_a_line_summarizes_its_rows_and_a_field_can_go_across():
    rows = [{"task": "a", "method": "x", "score": score} for score in (9.0, 1.0, 2.0)]
    rows.append({"task": "b", "method": "y", "score": 4.0, "gap": 0.5})
    rows.append({"task": "c", "method": "y", "score": 0.0})
    table = Table(
        "study",
        ["file"],
        ["task"],
        {"Task": "{task}", "Runs": "{count}", "Gap": "{gap}"},
        across=("method", "{score:g} {score_least:g} {score_most:g} {score_mean:g} {score_sum:g}"),
        where=lambda row: row["task"] != "c",
        labels={"a": "First"},
    )
    assert table.markdown(rows).splitlines() == [
        "| Task | Runs | Gap | x | y |",
        "| --- | --- | --- | --- | --- |",
        "| First | 3 |  | 2 1 9 4 12 |  |",
        "| b | 1 | 0.5 |  | 4 4 4 4 4 |",
    ]


def test_numbers_are_written_for_a_reader():
    cells = PlainNumbers().format("{:.3g} {:.3g} {:.1%} {:.1e}", 126218.0, -0.5, -1e-9, 2.4e6)
    assert cells == "126,218 -0.5 0.0% 2.4e+06"


def test_a_study_stores_its_scripts_rows_under_a_clean_commit(tmp_path, monkeypatch):
    study = Study("benchmarks.rule_quality --quick --only avoid", ["rule_quality"])
    answers = {"status": " M gpmd_agent/theory.py", "rev-parse": "abc1234"}
    monkeypatch.setitem(STUDIES, "small", study)
    monkeypatch.setattr(studies, "git", lambda command, *_: answers[command])
    monkeypatch.setattr(studies, "ROWS", tmp_path / "rows")
    monkeypatch.setattr(studies, "RUNS", tmp_path / "runs")
    with pytest.raises(SystemExit, match="commit the code first"):
        studies.measure("small", None, 1)

    answers["status"] = ""
    studies.measure("small", None, 1)
    (row,) = stored_rows("small", "rule_quality")
    assert (row["part"], row["kept"]) == ("avoid", 1.0)
    assert "lake" not in row
    assert stored_settings("small")["commit"] == "abc1234"
    assert str(tmp_path) not in str(stored_settings("small"))
