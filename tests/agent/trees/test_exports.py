"""Exported trees, run on raw rows in Python and in four databases.

PostgreSQL and MariaDB are skipped unless `.ci/databases` has started them.
"""

import os
import sqlite3
from contextlib import closing
from copy import copy

import duckdb
import numpy as np
import pandas as pd
import psycopg
import pymysql
import pytest
from typer.testing import CliRunner

from gpmd_agent import Tree, distill, fit, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.trees import nodes
from gpmd_agent.trees.figure import action_colours
from gpmd_envs import TabularMDP

pytestmark = pytest.mark.filterwarnings("ignore")
AGE, TOWN = 'the "age"', "home `town`"
TOWNS = ["Köln", "köln", "O'Hare", "back\\slash", "New York", "100%", "7", "NA"]
ACTIONS = ["it's", "a\\b", 3, 2.5]
TYPES = {
    AGE: "DOUBLE PRECISION",
    TOWN: "VARCHAR(40)",
    "member": "BOOLEAN",
    "said": "VARCHAR(40)",
    "spent": "VARCHAR(40)",
    "visits": "INTEGER",
}


def customers(n, seed):
    """Raw rows: padded text, money, flags in two forms, and each way of being missing."""
    rng = np.random.default_rng(seed)

    def some(values, *absent):
        return [absent[i % len(absent)] if rng.random() < 0.15 else x for i, x in enumerate(values)]

    columns = {
        AGE: some(rng.normal(50, 20, n).round(1).tolist(), None, np.nan),
        TOWN: some([f"{x}{' ' * rng.integers(2)}" for x in rng.choice(TOWNS, n)], None, ""),
        "member": some((rng.random(n) < 0.5).tolist(), None),
        "said": some(rng.choice(["True", "FALSE", "false"], n).tolist(), None, ""),
        "spent": some([f"${x:,}" for x in rng.integers(0, 4000, n)], None, "n/a", "<200"),
        "visits": some(rng.integers(9, size=n).tolist(), None),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


@pytest.fixture(scope="module")
def distilled():
    rng = np.random.default_rng(0)
    log = [
        x | {"action": ACTIONS[rng.integers(4)], "reward": rng.random()} for x in customers(300, 0)
    ]
    teacher = fit(log, columns={"state": list(TYPES)}, bandit=True, network=True)
    return distill(teacher, log, leaves=2)


def generated(like, seed):
    """A random tree on the same columns, perhaps with a scorecard."""
    rng = np.random.default_rng(seed)
    domain = copy(like._domain)
    x = domain.encoded(like._action_sampler.reader(like._policy).read(customers(50, 1))[0])[0]

    def test():
        i = int(rng.integers(len(domain.features)))
        categories = domain.features[i].categories
        if_missing = bool(rng.integers(2))
        if categories:
            codes = rng.choice(len(categories), rng.integers(1, 4), replace=False)
            return nodes.Test(i, None, tuple(codes.tolist()), if_missing)
        if rng.random() < 0.2:
            return nodes.Test(i, np.inf, (), False)
        return nodes.Test(i, float(rng.choice(x[~np.isnan(x[:, i]), i])), (), if_missing)

    def grown(depth):
        if not depth:
            return nodes.Leaf(np.eye(4)[rng.integers(4)], np.zeros(4))
        return nodes.Split(test(), grown(depth - 1), grown(depth - 1))

    root = grown(3)
    if seed % 3 == 0:
        domain.scorecard = nodes.Scorecard((test(), test(), test()), (2, -1, 3))
        root = nodes.Split(nodes.Test(len(domain.features), 1.0, (), False), root, grown(1))
    tree = Tree(root, domain)
    tree._examples = like._examples[::10]
    return tree


def connected(database):
    if database == "postgres":
        folder = os.environ.get("POSTGRES_SOCKET_FOLDER") or pytest.skip("no PostgreSQL")
        return psycopg.connect(host=folder, user="postgres", autocommit=True)
    if database == "mysql":
        socket = os.environ.get("MARIADB_SOCKET") or pytest.skip("no MariaDB")
        return pymysql.connect(unix_socket=socket, user="root", database="test", charset="utf8mb4")
    return duckdb.connect() if database == "duckdb" else sqlite3.connect(":memory:")


def decisions(database, expressions, rows, types=TYPES):
    """For each expression, what it gives on the rows."""
    quote = "`" if database == "mysql" else '"'
    columns = [f"{quote}{k.replace(quote, 2 * quote)}{quote} {x}" for k, x in types.items()]
    slots = ", ".join(["%s" if database in ("postgres", "mysql") else "?"] * (1 + len(types)))
    charset = " CHARACTER SET utf8mb4" * (database == "mysql")
    cells = [
        [i, *(None if x != x and database == "mysql" else x for x in row.values())]
        for i, row in enumerate(rows)
    ]
    with closing(connected(database)) as connection:
        cursor = connection.cursor()
        cursor.execute(f"CREATE TEMPORARY TABLE t (n INTEGER, {', '.join(columns)}){charset}")
        cursor.executemany(f"INSERT INTO t VALUES ({slots})", cells)
        found = []
        for expression in expressions:
            cursor.execute(f"SELECT {expression} FROM t ORDER BY n")
            found.append([each for (each,) in cursor.fetchall()])
    return found


def exported(tree, path, dialect=None):
    tree.export(path, dialect)
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".sql":
        return text
    exec(text, names := {})
    assert "import" not in text
    return names["predict"]


TARGETS = [(x, x) for x in ("sqlite", "duckdb", "postgres", "mysql")]
TARGETS += [(x, None) for x in ("sqlite", "duckdb", "postgres")]
FAILURES = sqlite3.Error, duckdb.Error, psycopg.Error, pymysql.Error


@pytest.mark.parametrize(("database", "dialect"), TARGETS)
def test_a_database_gives_a_generated_trees_own_decisions(distilled, database, dialect, tmp_path):
    connected(database).close()
    trees = [generated(distilled, seed) for seed in range(12)]
    rows = customers(200, 2)
    found = decisions(database, [exported(x, tmp_path / "t.sql", dialect) for x in trees], rows)
    for tree, each in zip(trees, found, strict=True):
        assert list(map(str, each)) == list(map(str, tree.predict(rows)[0]))


def test_the_python_form_does_too(distilled, tmp_path):
    rows = customers(300, 2)
    rows += [{k: "" if x is None else f" {x}" for k, x in row.items()} for row in rows]
    for seed in range(12):
        tree = generated(distilled, seed)
        predict = exported(tree, tmp_path / "t.py")
        assert list(map(predict, rows)) == list(tree.predict(rows)[0])


def stump(like, name):
    i = [feature.name for feature in like._domain.features].index(name)
    leaves = (nodes.Leaf(np.eye(4)[a], np.zeros(4)) for a in range(2))
    return Tree(nodes.Split(nodes.Test(i, 20.0, (), True), *leaves), like._domain)


@pytest.mark.parametrize(("database", "dialect"), TARGETS)
@pytest.mark.parametrize(
    ("name", "cell"), [("spent", "lots"), ("spent", "2,5"), ("spent", "1-2"), (AGE, "$70")]
)
def test_a_database_fails_on_a_cell_that_it_cannot_read(
    distilled, database, dialect, name, cell, tmp_path
):
    expression = exported(stump(distilled, name), tmp_path / "t.sql", dialect)
    with pytest.raises(FAILURES):
        decisions(database, [expression], [{name: cell}], {name: "VARCHAR(40)"})


def test_python_reads_a_number_as_predict_does_or_names_the_cell(distilled, tmp_path):
    tree = stump(distilled, "spent")
    predict = exported(tree, tmp_path / "t.py")
    (row,) = customers(1, 0)
    read = []
    for cell in ["2,5", "21,5", "1,021", "3000%", "€ 21", "1e2", "-$30", "(30)", "1 000", "lots"]:
        try:
            read.append(predict(row | {"spent": cell}) == tree.predict(row | {"spent": cell})[0])
        except ValueError as error:
            assert f"{cell!r} in 'spent'" in str(error)
    assert read == [True] * 7


def test_an_export_that_fails_on_the_logs_own_cells_says_so(tmp_path):
    rng = np.random.default_rng(0)
    balance, action = rng.integers(-50, 50, 600), rng.integers(2, size=600)
    log = {"balance": [f"({-x})" if x < 0 else str(x) for x in balance], "action": action}
    log["reward"] = 1.0 * (action == (balance > 9))
    tree = distill(fit(log, columns={"state": "balance"}, bandit=True), log, leaves=2)
    for name in "t.py", "t.sql":
        with pytest.warns(UserWarning, match="fails on some of the log's own .* column 'balance'"):
            tree.export(tmp_path / name)


def test_a_tables_tree_on_two_columns_exports(tmp_path):
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"wear": rng.uniform(0, 100, 900), "load": rng.choice(["low", "high"], 900)})
    action = rng.integers(2, size=900)
    rows = log.to_dict("records")
    log = log.assign(
        action=action, reward=1.0 * (action == ((log.wear > 60) & (log.load == "high")))
    )
    teacher = fit(log, columns={"state": ["wear", "load"]}, bins={"wear": 5}, bandit=True)
    distill(teacher, log, leaves=3).save(tmp_path / "tree")
    tree = load(tmp_path / "tree")
    expression = exported(tree, tmp_path / "t.sql")
    (in_sql,) = decisions("sqlite", [expression], rows, {"wear": "REAL", "load": "TEXT"})
    own = list(tree.predict(rows)[0])
    assert (
        own == in_sql == list(map(exported(tree, tmp_path / "t.py"), rows)) and 0 < sum(own) < 900
    )


def stock():
    """The best order is what fills the shelf. The orders are listed out of order."""
    return TabularMDP.from_function(
        lambda held, order: [(1, (held + 1) % 4, -abs(held + order - 3))], 0, [2, 0, 3, 1]
    )


def test_actions_have_their_names_in_print_and_in_exports_but_not_in_predict(tmp_path):
    plan = solve(stock())
    distill(plan, stock(), action_names={0: "none", 3: "full"}).save(tmp_path / "tree")
    tree = load(tmp_path / "tree")
    assert "none" in str(tree) and tree.predict(3)[0] == 0
    assert list(map(exported(tree, tmp_path / "t.py"), range(4))) == ["full", "2", "1", "none"]
    assert "'full'" in exported(tree, tmp_path / "t.sql")
    for names, message in (["a"], "one for each of 4"), ({9: "a"}, "no action 9"), ("aabc", "each"):
        with pytest.raises(ValueError, match=message):
            distill(plan, stock(), action_names=names)


def test_the_colours_of_ordered_actions_darken_with_them():
    tree = distill(solve(stock()), stock())
    colours = action_colours(tree._root, tree._domain)
    light = [sum(colours[a][:3]) for a in np.argsort(list(tree.actions))]
    assert len(set(light)) == 4 and light == sorted(light, reverse=True)


def test_the_command_takes_a_dialect_and_names_and_refuses_a_wrong_one(tmp_path, monkeypatch):
    def gpmd(line):
        return CliRunner().invoke(app, line.split())

    monkeypatch.chdir(tmp_path)
    gpmd("solve CliffWalking-v1 --gamma 0.9 --out run")
    assert "no SQL dialect 'msql'; they are" in gpmd("distill run --dialect msql").stderr
    flags = "--leaves 4 --gamma 0.8 --timesteps 20000 --episodes 2 --dialect mariadb"
    flags += " --action-names up,on,down,back"
    assert gpmd(f"distill run {flags}").exit_code == 0
    text = (tmp_path / "run/tree/tree.sql").read_text()
    assert "`" in text and "'down'" in text
    with pytest.raises(ValueError, match="a dialect is for .sql"):
        load("run/tree/tree.zip").export("t.py", "mysql")
