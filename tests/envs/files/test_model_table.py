import csv
import gzip
from pathlib import Path

import mdptoolbox.example
import mdptoolbox.mdp
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from quantecon.markov import DiscreteDP
from scipy import sparse

from gpmd_agent import solve
from gpmd_agent.regularizers import Rules
from gpmd_envs import TabularMDP
from gpmd_envs.files.formats import LARGEST_FILE
from reference import continuing

SHARED = Path(__file__).parents[4] / "shared" / "data"
CLEAN = """state,action,next_state,probability,reward
usé,wait,usé,0.25,1500.5
usé,wait,NA,0.75,-2
NA,wait,007,1,0
007,=1+1,usé,1,3
"""
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "model.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return TabularMDP.read_csv(path, **options)

    return read


FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows": SEMICOLONS.encode("cp1252"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "grouped": SEMICOLONS.replace("1500,5", "1.500,50").replace("-2", "−2"),
    "quotes": "\n".join(",".join(f'"{c}"' for c in row.split(",")) for row in CLEAN.splitlines()),
    "header": CLEAN.replace("state,action,next_state", " STATE ,Action,Next State"),
    "order": "\n".join(",".join(row.split(",")[::-1]) for row in CLEAN.splitlines()),
    "spaces and blanks": CLEAN.replace(",", " , ").replace("\n", ",\n\n,,,\n"),
    "totals": CLEAN + "Total,,,3,1501.5\n",
    "bare totals": CLEAN + ",,,3,1501.5\n",
    "units": CLEAN.replace("reward\n", "reward\n,,,share,EUR\n"),
    "trailing minus": CLEAN.replace("-2", "2-"),
    "full width": CLEAN.replace("1500.5", "１５００．５").replace("NA,wait,007", "NA,wait,００７"),
    "markdown": "".join(f"| {row} |\n" for row in CLEAN.replace(",", " | ").splitlines()).replace(
        "reward |", "reward |\n|---|:--|---|--:|---|"
    ),
    "fenced": f"```csv\n{CLEAN}```\n",
    "gzip": gzip.compress(SEMICOLONS.encode("utf-16"), mtime=0),
    "title": "Pumps, 2026;;\n\nsep=;\n" + SEMICOLONS,
    "percent and money": CLEAN.replace("0.25", "25%")
    .replace("0.75", "3/4")
    .replace("1500.5", '"$1,500.50"')
    .replace("-2", "(2.00)"),
}


@pytest.mark.filterwarnings("ignore:.*(is not UTF-8|dropped a row)")
@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them_give_the_clean_result(read, form):
    mdp = read(FORMS[form])
    assert (mdp.states, mdp.actions) == (["usé", "NA", "007"], ["wait", "=1+1"])
    np.testing.assert_array_equal(mdp.available, [[1, 0], [1, 0], [0, 1]])
    np.testing.assert_array_equal(mdp.rewards, [[0.25 * 1500.5 - 1.5, 0], [0, 0], [0, 3]])
    np.testing.assert_array_equal(continuing(mdp)[0, 0], [0.25, 0.75, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            "state;action;next_state;probability;reward\na;b;a;1;1.234\n",
            "line 2: reward '1.234' is ambiguous",
        ),
        (CLEAN.replace("0.75", "0,75"), "line 3: 6 cells under a header of 5"),
        (CLEAN.replace("0.75", "75"), "line 3: probability 75 is not between"),
        (CLEAN.replace("0.75", "0.5"), "state 'usé', action 'wait' add up to 0.75"),
        (CLEAN.replace("-2", "nan"), "line 3: reward 'nan' is not a finite number"),
        (CLEAN.replace("-2", ""), "line 3: reward is empty"),
        (CLEAN.replace("wait,NA", "wait,na"), "line 3: next_state 'na' has no rows, but 'NA' has"),
        (CLEAN.replace("NA,wait", '"NA,wait'), "line 4: a quote is left open"),
        (CLEAN.replace("probability", "chance"), "line 1 lacks probability"),
        (CLEAN.replace("reward", "reward,terminatd"), "did you mean 'terminated'"),
        (CLEAN.replace("reward", "reward,r"), "both mean reward"),
        (CLEAN.splitlines()[0], "no rows"),
        (b"PK\x03\x04...", "save it as CSV"),
        ("", "needs a header"),
    ],
)
def test_an_unclear_file_is_refused_with_its_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    text = "state;action;next_state;probability;reward\nизнос;b;износ;1;1.234\n".encode("cp1251")
    assert read(text, encoding="cp1251", decimal=",").rewards.item() == 1234
    assert read(text, encoding="cp1251", decimal=".").states == ["износ"]


@pytest.mark.parametrize("plain_rows", [0, 15_000])
@pytest.mark.parametrize(
    ("label", "encoding"),
    [("usé", "utf-8"), ("износ", "utf-16-le"), ("Größe", "cp1252"), ("износ", "cp1251")],
)
def test_the_encoding_is_found_however_late_the_first_accent_comes(
    read, label, encoding, plain_rows, recwarn
):
    text = "state,action,next_state,probability,reward\n"
    text += "".join(f"s{i},wait,s{i},1,0\n" for i in range(plain_rows))
    assert not plain_rows or len(text) > 200_000
    text += f"{label},wait,{label},1,0\n"
    assert read(text.encode(encoding)).states[-1] == label
    notices = {str(each.message) for each in recwarn if "not UTF-8" in str(each.message)}
    assert [label in notice for notice in notices] == [True] * encoding.startswith("cp")


@pytest.mark.parametrize(
    ("label", "encoding"),
    [
        *((word, "cp1252") for word in ("señal", "København", "arrêt", "città", "São Paulo", "°C")),
        ("磨損 更換", "big5"),
        ("수리", "cp949"),
        ("aşınmış", "cp1254"),
        ("elhasznált fűrész", "cp1250"),
    ],
)
def test_one_accented_word_among_many_numbers_is_read_as_it_was_written(read, label, encoding):
    text = "state,action,next_state,probability,reward\n"
    text += "".join(f"{label},wait {i},{label},1,{7 * i}\n" for i in range(40))
    with pytest.warns(UserWarning, match="is not UTF-8"):
        assert read(text.encode(encoding)).states == [label]


@pytest.mark.parametrize("label", ["worn", "usé"])
@pytest.mark.parametrize("amount", ["{}\xa0234,5", "{}234,50 €", "£{}234,5"])
def test_a_western_spreadsheet_may_have_its_own_marks_in_every_number(read, label, amount):
    text = "state;action;next_state;probability;reward\n"
    text += "".join(f"{label};{i};{label};1;{amount.format(i)}\n" for i in range(1, 60))
    mdp = read(text.encode("cp1252"))
    assert mdp.states == [label] and mdp.rewards[0, 4] == 5234.5


def test_a_code_page_that_the_text_cannot_show_is_asked_about(read):
    content = "state,action,next_state,probability,reward\nКиїв,wait,Київ,1,0\n".encode("cp1251")
    with pytest.raises(ValueError, match="too little text to tell its code page.*--encoding"):
        read(content)
    assert read(content, encoding="cp1251").states == ["Київ"]


def test_a_named_encoding_must_fit_the_whole_file_and_gives_way_to_a_byte_order_mark(read):
    with pytest.raises(ValueError, match="line 2: this is not utf-8 text"):
        read(CLEAN.encode("cp1252"), encoding="utf-8")
    assert read(CLEAN.encode("utf-16"), encoding="cp1251").states[0] == "usé"


def test_numbers_are_only_labels_and_a_state_without_rows_ends(read):
    with pytest.warns(UserWarning, match="1 state.s. have no rows, so they end the episode: 7"):
        mdp = read("s,a,sp,p,r\n4000000000,2,1,1,5\n1,9,7,1,3\n")
    solution = solve(mdp, gamma=1)
    assert dict(zip(solution.states, solution.v, strict=True)) == {1: 3, 7: 0, 4_000_000_000: 8}


@pytest.mark.parametrize("typo", ["wron", "worm", "wornn", "Worn"])
def test_a_mistyped_next_state_is_no_ending(read, typo):
    rows = ["s,a,sp,p,r", f"new,run,{typo},1,5", "worn,run,new,1,3"]
    with pytest.raises(
        ValueError, match=f"line 2: next_state '{typo}' has no rows, but 'worn' has"
    ):
        read("\n".join(rows))
    marked = read("\n".join(map(",".join, zip(rows, ["done", "1", "0"], strict=True))))
    assert solve(marked, gamma=1).v[:2] == pytest.approx([5, 8])


@pytest.mark.parametrize(
    ("state", "ending"), [("cell_a", "cell_b"), ("level 1", "level 10"), ("active", "inactive")]
)
def test_an_ending_may_resemble_a_state_on_purpose(read, state, ending):
    with pytest.warns(UserWarning, match="so they end the episode"):
        assert solve(read(f"s,a,sp,p,r\n{state},go,{ending},1,5\n")).value == pytest.approx(5)


def test_a_file_that_marks_its_endings_must_mark_them_all(read):
    with pytest.raises(ValueError, match="line 3: .*'gone' has no rows.*not marked as terminated"):
        read("s,a,sp,p,r,done\nnew,sell,sold,1,5,1\nnew,run,gone,1,3,0\n")


def test_labels_that_look_alike_are_refused_unless_the_model_tells_them_apart(read, recwarn):
    with pytest.raises(ValueError, match="states that look alike: 'new' and 'New'"):
        read("s,a,sp,p,r\nnew,run,new,1,1\nNew,fix,new,1,2\n")
    with pytest.raises(
        ValueError, match="actions that look alike: 'run' and 'Run'; 'fix' and 'FIX'"
    ):
        read("s,a,sp,p,r\nx,run,y,1,1\nx,fix,y,1,1\ny,Run,x,1,2\ny,FIX,x,1,2\n")
    mdp = read("s,a,sp,p,r\nb,go,B,1,1\nB,go,b,1,2\nB,GO,b,1,3\n")
    assert (mdp.states, mdp.actions) == (["b", "B"], ["go", "GO"]) and not recwarn


def test_a_file_past_the_size_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(LARGEST_FILE + 1)
    with pytest.raises(ValueError, match="size limit of 2 GB"):
        TabularMDP.read_csv(tmp_path / "huge.csv")


@pytest.mark.parametrize("task", ["FrozenLake-v1", "CliffWalkingSlippery-v1", "gpmd/Inventory-v0"])
def test_a_written_model_reads_back_the_same(model, tmp_path, task):
    model(task).to_csv(tmp_path / "out.csv")
    mdp = TabularMDP.read_csv(tmp_path / "out.csv")
    for name in ("rewards", "initial", "terminal", "available"):
        np.testing.assert_allclose(getattr(mdp, name), getattr(model(task), name), atol=1e-14)
    np.testing.assert_allclose(continuing(mdp), continuing(model(task)), atol=1e-14)


def test_written_labels_cannot_run_as_formulas_yet_read_back(tmp_path):
    labels = ["=1+1", "@x", "-a", "'=b", "-3", "'c"]
    TabularMDP(np.eye(6)[:, None], np.ones((6, 1)), states=labels).to_csv(tmp_path / "out.csv")
    with (tmp_path / "out.csv").open() as file:
        assert [row["state"] for row in csv.DictReader(file)] == [
            "'=1+1",
            "'@x",
            "'-a",
            "''=b",
            "-3",
            "'c",
        ]
    assert TabularMDP.read_csv(tmp_path / "out.csv").states == labels


def test_several_models_in_one_file_must_be_chosen_from(read):
    text = "idoutcome,idstatefrom,idaction,idstateto,probability,reward\n0,0,0,0,1,2\n1,0,0,0,1,5\n"
    with pytest.raises(ValueError, match="idoutcome column .* pick one with --outcome"):
        read(text)
    assert read(text, outcome=1).rewards.item() == 5


@pytest.mark.skipif(not SHARED.exists(), reason="CRAAM's model files are not beside the checkout")
@pytest.mark.parametrize("name", ["machine_replacement", "riverswim"])
def test_craam_files_give_quantecons_values(name):
    rows = np.loadtxt(SHARED / f"{name}.csv", delimiter=",", skiprows=1)
    s, a, t = rows[:, :3].T.astype(int)
    moves, rewards = np.zeros((s.max() + 1, 2, s.max() + 1)), np.zeros((s.max() + 1, 2))
    np.add.at(moves, (s, a, t), rows[:, 3])
    np.add.at(rewards, (s, a), rows[:, 3] * rows[:, 4])
    found = solve(TabularMDP.read_csv(SHARED / f"{name}.csv"), gamma=0.95).v
    np.testing.assert_allclose(found, DiscreteDP(rewards, moves, 0.95).solve().v, atol=1e-6, rtol=0)


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("shape", ["S", "SA", "ASS", "matrix"])
def test_the_forest_example_gives_the_toolboxs_values(is_sparse, shape):
    P, R = mdptoolbox.example.forest(S=7)
    R = {
        "S": R[:, 0],
        "SA": R,
        "matrix": np.asmatrix(R),
        "ASS": np.random.default_rng(0).random(P.shape),
    }[shape]
    theirs = mdptoolbox.mdp.PolicyIteration(P, R, 0.9)
    theirs.run()
    if is_sparse:
        P, R = (
            list(map(sparse.csr_matrix, P)),
            list(map(sparse.csr_matrix, R)) if R.ndim == 3 else R,
        )
    np.testing.assert_allclose(
        solve(TabularMDP.from_toolbox(P, R), gamma=0.9).v, theirs.V, atol=1e-6
    )


@pytest.mark.parametrize("form", ["product", "pairs"])
def test_the_growth_example_gives_quantecons_values(form):
    stock, stored = np.indices((16, 6))
    rewards = np.where(stored <= stock, np.abs(stock - stored) ** 0.5, -np.inf)
    moves = ((stored[..., None] <= np.arange(16)) & (np.arange(16) <= stored[..., None] + 10)) / 11
    ddp = DiscreteDP(rewards, moves, 0.9)
    ddp = ddp.to_sa_pair_form() if form == "pairs" else ddp
    solution = solve(TabularMDP.from_quantecon(ddp), gamma=0.9)
    np.testing.assert_allclose(solution.v, ddp.solve().v, atol=1e-6)
    assert not solution.policy[stored > stock].any()


def test_sparse_input_is_never_made_dense():
    size = 300_000  # Dense, this would take terabytes.
    identity = sparse.eye_array(size, format="csr")
    mdp = TabularMDP.from_toolbox([identity, identity], [identity, 2 * identity])
    assert solve(mdp, gamma=0.5).value == pytest.approx(4)


def test_a_dropped_row_is_named_and_a_state_called_total_is_kept(read):
    with pytest.warns(UserWarning, match="line 6: dropped a row of totals"):
        read(FORMS["totals"])
    assert read("s,a,sp,p,r\ntotal,sum,total,1,2\n").states == ["total"]


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_a_workbook_gives_the_sheet_that_fits_or_asks_which(tmp_path, suffix):
    frame = pd.DataFrame({"s": [1, 2], "a": "go", "sp": [2, 1], "p": 1, "r": [1.234, "2,5"]})
    rules = pd.DataFrame({"state": [1], "action": ["go"], "cost": [0.234]})
    with pd.ExcelWriter(path := tmp_path / f"book.{suffix}") as book:
        rules.to_excel(book, sheet_name="rules", index=False)
        frame.to_excel(book, sheet_name="plan", index=False, startrow=2, startcol=1)
    solution = solve(TabularMDP.from_table(path), Rules(path), tau=1, gamma=0)
    assert solution.states == [1, 2] and solution.v == pytest.approx([1, 2.5])
    with pd.ExcelWriter(path) as book:
        frame.to_excel(book, sheet_name="old", index=False)
        frame.assign(r=7).to_excel(book, sheet_name="new", index=False)
    with pytest.raises(ValueError, match="'old', 'new'.*--sheet"):
        TabularMDP.from_table(path)
    assert solve(TabularMDP.from_table(path, sheet="new"), gamma=0).value == 7


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_model_and_its_rules_may_be_frames(frame):
    table = frame(
        {"state": ["x", "x"], "action": ["a", "b"], "sp": ["x", "x"], "p": [1, 1], "r": [1, 0]}
    )
    rules = Rules(frame({"state": ["*", "x"], "action": ["a", "b"], "max": [0.25, None]}))
    assert solve(table, rules, gamma=0.5).value == pytest.approx(0.5)


def test_archives_that_unpack_past_the_limit_are_refused(tmp_path):
    (tmp_path / "big.gz").write_bytes(gzip.compress(b"0" * 50_000_000) * 100)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(tmp_path / "wide.xlsx")
    for name in ("big.gz", "wide.xlsx"):
        with pytest.raises(ValueError, match="size limit"):
            TabularMDP.from_table(tmp_path / name)
