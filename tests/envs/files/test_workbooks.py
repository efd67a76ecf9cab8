"""Cells of a workbook that look empty, and are not."""

import openpyxl
import pytest
import xlsxwriter
import xlwt
from odf import opendocument, table, text

from gpmd_agent import solve
from gpmd_agent.regularizers import Rules
from gpmd_envs import TabularMDP

STATES, HEADER = ("young", "adult", "old"), ["state", "action", "max", "notes"]
MODEL = [
    {"state": s, "action": a, "next_state": s, "probability": 1, "reward": r}
    for s in STATES
    for a, r in (("wait", 0), ("drug", 1))
]


def rows_with(caps, note=None):
    return [HEADER, *([s, "drug", cap, note] for s, cap in zip(STATES, caps, strict=True))]


def by_openpyxl(folder, rows, merged=False):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if merged:
        book.active.merge_cells("C2:C4")
    book.save(folder / "rules.xlsx")
    return folder / "rules.xlsx"


def by_xlsxwriter(folder, rows):
    with xlsxwriter.Workbook(folder / "rules.xlsx") as book:
        book.add_worksheet("empty")
        sheet = book.add_worksheet("rules")
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
    return folder / "rules.xlsx"


def by_xlwt(folder, rows, merged=False):
    sheet = (book := xlwt.Workbook()).add_sheet("rules", cell_overwrite_ok=True)
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if cell == "#N/A":
                sheet.row(i).set_cell_error(j, "#N/A!")
            elif cell is not None:
                sheet.write(i, j, cell)
    if merged:
        sheet.write_merge(1, 3, 2, 2, rows[1][2])
    book.save(folder / "rules.xls")
    return folder / "rules.xls"


def by_odfpy(folder, rows, merged=False):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="rules")
    for i, row in enumerate(rows):
        sheet.addElement(line := table.TableRow())
        for j, value in enumerate(row):
            span = {"numberrowsspanned": 3} if merged and (i, j) == (1, 2) else {}
            if value is None:
                cell = table.CoveredTableCell() if merged and j == 2 else table.TableCell()
            elif str(value)[0] in "=#":
                cell = table.TableCell(formula="of:=NA()")
            else:
                cell = table.TableCell(valuetype="string", **span)
            if value is not None and str(value)[0] != "=":
                cell.addElement(text.P(text=str(value)))
            line.addElement(cell)
    book.spreadsheet.addElement(sheet)
    book.save(folder / "rules.ods")
    return folder / "rules.ods"


def chances(path):
    return solve(TabularMDP.from_table(MODEL), Rules(path), gamma=0.9).policy[:, 1].tolist()


@pytest.mark.parametrize("write", [by_openpyxl, by_xlwt, by_odfpy])
def test_a_merged_cap_holds_in_its_whole_range(tmp_path, write):
    assert chances(write(tmp_path, rows_with([0.25, None, None]), merged=True)) == [0.25] * 3


@pytest.mark.parametrize(
    ("write", "cell", "cause"),
    [(write, "#N/A", "the error #N/A") for write in (by_openpyxl, by_xlwt, by_odfpy)]
    + [(write, "=C2", "a formula with no") for write in (by_openpyxl, by_xlsxwriter, by_odfpy)],
)
def test_a_cell_without_a_value_is_named_unless_its_column_is_unused(tmp_path, write, cell, cause):
    with pytest.raises(ValueError, match=f"cell C4 holds {cause}"):
        chances(write(tmp_path, rows_with([0.5, 0.5, cell])))
    assert chances(write(tmp_path, rows_with([0.5, 0.25, None], cell))) == [0.5, 0.25, 1]


def test_a_row_of_totals_may_be_uncalculated(tmp_path):
    rows = [*rows_with([0.5] * 3), ["Total", None, "=SUM(C2:C4)"]]
    with pytest.warns(UserWarning, match="dropped a row of totals"):
        assert chances(by_openpyxl(tmp_path, rows)) == [0.5] * 3
