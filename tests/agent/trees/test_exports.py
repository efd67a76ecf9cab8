"""Exported trees, run on raw rows in Python and in four databases.

PostgreSQL and MariaDB are skipped unless `.ci/databases` has started them.
"""

import os
import sqlite3
from contextlib import closing, nullcontext
from copy import copy

import duckdb
import numpy as np
import pandas as pd
import psycopg
import pymysql
import pytest
import sqlglot
from typer.testing import CliRunner

from gpmd_agent import GPMD, Tree, distill, fit, load, solve
from gpmd_agent.cli.app import app
from gpmd_agent.trees import nodes
from gpmd_agent.trees.features import Feature
from gpmd_agent.trees.figure import action_colours
from gpmd_agent.trees.splitting import Bins
from gpmd_agent.trees.teachers import domain_of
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
    return Tree(root, domain)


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


def stump(like, name, limit=20.0):
    i = [feature.name for feature in like._domain.features].index(name)
    leaves = (nodes.Leaf(np.eye(4)[a], np.zeros(4)) for a in range(2))
    return Tree(nodes.Split(nodes.Test(i, limit, (), True), *leaves), like._domain)


@pytest.mark.parametrize(("database", "dialect"), TARGETS)
@pytest.mark.parametrize(
    ("name", "cell"),
    [
        (AGE, "$70"),
        *(("spent", x) for x in ("lots", "2,5", "1-2", "1234,567", "1,2,345", "-0,500")),
    ],
)
def test_a_database_fails_on_a_cell_that_it_cannot_read(
    distilled, database, dialect, name, cell, tmp_path
):
    expression = exported(stump(distilled, name), tmp_path / "t.sql", dialect)
    with pytest.raises(FAILURES):
        decisions(database, [expression], [{name: cell}], {name: "VARCHAR(40)"})


def stump_for(cells, good):
    """The tree of two leaves that a log teaches, in which action 1 is right in the good rows."""
    action = np.arange(len(cells)) // 2 % 2
    log = pd.DataFrame({"x": cells, "action": action, "reward": 1.0 * (action == good)})
    return distill(fit(log, columns={"state": "x"}, bandit=True), log, leaves=2)


def in_database(database, expression, cells, kind, name="x"):
    return decisions(database, [expression], [{name: x} for x in cells], {name: kind})[0]


@pytest.fixture(scope="module")
def by_tier():
    tiers = np.random.default_rng(0).choice(["gold", "Köln", "Việt", "iron", "zinc", "lead"], 600)
    tree = stump_for(tiers, np.isin(tiers, ["gold", "Köln", "Việt"]))
    named = [tree._domain.features[0].categories.index(x) for x in ("gold", "Köln", "Việt")]
    leaves = (nodes.Leaf(np.eye(2)[a], np.zeros(2)) for a in (1, 0))
    return Tree(nodes.Split(nodes.Test(0, None, tuple(named), True), *leaves), tree._domain)


@pytest.fixture(scope="module")
def by_stock():
    model = TabularMDP.from_function(
        lambda held, order: [(1, (held + 1) % 30, 1.0 * (order == (held <= 4)))], 0, [0, 1]
    )
    return distill(solve(model, gamma=0.9), model, leaves=2, names=["x"])


@pytest.fixture(scope="module")
def by_town():
    towns = ["Köln", "köln", "Bonn", "Bonn "]

    def outcomes(town, action):
        return [(1, towns[towns.index(town) - 1], 1.0 * (action == (town in towns[::2])))]

    model = TabularMDP.from_function(outcomes, "Bonn", [0, 1])
    return distill(solve(model, gamma=0.9), model, leaves=2, names=["x"])


@pytest.mark.parametrize(("database", "dialect"), TARGETS)
def test_a_label_is_found_through_any_white_space(by_tier, database, dialect, tmp_path):
    expression = exported(by_tier, tmp_path / "t.sql", dialect)
    spaces = [x for x in map(chr, range(0x10000)) if x.isspace() or x in "\u200b\ufeff"]
    breaks = [x for x in spaces if x < " " and x != "\t"] * (dialect is None)
    spaces = [x for x in spaces if x not in breaks]
    cells = [f"{x}gold{x}" for x in spaces] + spaces + ["Ko\u0308ln\t", "\xa0iron", "Århus"]
    cells += ["go ld", "golden", "xgold", "Koln", None]
    wanted = [1] * (2 * len(spaces) + 1) + [0] * 6 + [1]
    assert in_database(database, expression, cells, "VARCHAR(40)") == wanted
    assert list(by_tier.predict(cells)[0]) == wanted
    # Standard SQL cannot name a line break. The last label is partly composed.
    for cell in [*(f"gold{x}" for x in breaks), *(f"{x}gold" for x in breaks), "Vie\u0302\u0323t"]:
        assert by_tier.predict(cell)[0] == 1
        with pytest.raises(FAILURES, match="(?i)overflow|out of range"):
            in_database(database, expression, [cell], "VARCHAR(40)")


@pytest.mark.parametrize(("database", "dialect"), TARGETS)
def test_a_category_that_is_a_number_is_found_in_any_numeric_type(database, dialect, tmp_path):
    connected(database).close()
    grades = np.random.default_rng(0).choice([1, 2, 3, 0.1, 5], 400)
    tree = stump_for(pd.Categorical(grades), np.isin(grades, [2, 0.1]))
    expression = exported(tree, tmp_path / "t.sql", dialect)
    for kind in "NUMERIC(4,2)", "REAL", "FLOAT4", "DOUBLE PRECISION":
        assert in_database(database, expression, [1, 2, 3, 0.1, 5], kind) == [0, 1, 0, 1, 0]
    texts = ["2.000", "+2", "02", "2e0", " 1E-1", "20", "2-", "2.0.0", "e", "--2", "two", "true"]
    found = in_database(database, expression, texts, "VARCHAR(9)")
    assert found == list(tree.predict(texts)[0])


@pytest.mark.parametrize(("database", "dialect"), TARGETS)
def test_a_number_in_single_precision_stays_on_its_side(distilled, database, dialect, tmp_path):
    """The threshold is one of the values here, as it may be in a tree of an earlier release."""
    cells = np.arange(365, 381) / 10
    for limit in 36.7, 37.2, 37.9:
        tree = stump(distilled, AGE, limit)
        expression = exported(tree, tmp_path / "t.sql", dialect)
        for kind in "FLOAT4", "NUMERIC(4,1)", "DOUBLE PRECISION":
            found = in_database(database, expression, cells.tolist(), kind, AGE)
            assert found == [tree.actions[int(x > limit)] for x in cells]


@pytest.mark.parametrize(("database", "dialect"), TARGETS)
def test_a_tree_on_single_precision_observations_exports(database, dialect, tmp_path):
    limit = 0.7  # Single precision rounds -0.7 up, to the other side of the threshold.
    domain = domain_of(GPMD("MountainCar-v0"), None, ["x", "speed"])
    leaves = (nodes.Leaf(np.eye(3)[a], np.zeros(3)) for a in range(2))
    tree = Tree(nodes.Split(nodes.Test(0, -limit, (), False), *leaves), domain)
    cells = [-limit - 0.01, -limit, -limit + 0.01]
    wanted = [0, 0, 1]
    observations = [[x, 0.0] for x in cells]
    assert [tree.predict(x)[0] for x in observations] == wanted
    assert list(map(exported(tree, tmp_path / "t.py"), observations)) == wanted
    expression = exported(tree, tmp_path / "t.sql", dialect)
    for kind in "FLOAT4", "DOUBLE PRECISION":
        assert in_database(database, expression, cells, kind) == wanted


@pytest.mark.parametrize("digits", [1, 2, None])
def test_no_value_that_was_seen_is_rounded_across_a_threshold(digits):
    values = np.random.default_rng(0).uniform(25, 50, 3000)
    values = values.round(digits) if digits else (values * 1e6).round()
    (edges,) = Bins([Feature("x", ("x",))], values[:, None]).thresholds
    assert len(edges) > 60 and (np.diff(edges) > 0).all() and not np.isin(edges, values).any()
    for rounded in values.astype(np.float32).astype(float), [float(f"{x:.7g}") for x in values]:
        assert np.array_equal(edges.searchsorted(rounded), edges.searchsorted(values))


def test_a_threshold_among_whole_numbers_is_whole_and_is_a_seen_value_only_if_it_must_be():
    values = np.array([[1.0], [2], [4], [10], [52341], [53120]])
    (edges,) = Bins([Feature("x", ("x",))], values).thresholds
    assert edges.tolist() == [1, 3, 7, 30000, 52700]


@pytest.mark.parametrize(("database", "dialect"), TARGETS)
def test_a_misnamed_column_fails(
    by_stock, by_town, by_tier, distilled, database, dialect, tmp_path
):
    for tree in by_stock, by_town, by_tier, stump(distilled, "spent"), stump(distilled, "said"):
        expression = exported(tree, tmp_path / "t.sql", dialect)
        with pytest.raises(FAILURES):
            in_database(database, expression, [2], "INTEGER", "other")


def test_standard_sql_is_refused_if_a_missing_column_would_pass_for_a_label(tmp_path):
    cells = np.random.default_rng(0).choice(["x", "y", "z"], 300)
    stump_for(cells, cells == "y").save(tmp_path / "tree")
    tree = load(tmp_path / "tree")
    with pytest.raises(ValueError, match="can hold its own name.*dialect="):
        tree.export(tmp_path / "t.sql")
    expression = exported(tree, tmp_path / "t.sql", "sqlite")
    assert in_database("sqlite", expression, ["x", "y"], "TEXT") == [0, 1]


@pytest.mark.parametrize(("database", "dialect"), TARGETS)
def test_numbers_in_a_text_column_are_read_or_fail(by_stock, database, dialect, tmp_path):
    expression = exported(by_stock, tmp_path / "t.sql", dialect)
    assert in_database(database, expression, [2, 7, 12], "INTEGER") == [1, 0, 0]
    if dialect in ("sqlite", "mysql"):
        assert in_database(database, expression, ["2", "7", "12"], "VARCHAR(9)") == [1, 0, 0]
    with pytest.raises(FAILURES):
        cell = "2 or 3" if dialect in ("sqlite", "mysql") else "12"
        in_database(database, expression, [cell], "VARCHAR(9)")


@pytest.mark.parametrize(("database", "dialect"), TARGETS)
def test_a_models_labels_are_exact_and_any_other_fails(by_town, database, dialect, tmp_path):
    expression = exported(by_town, tmp_path / "t.sql", dialect)
    towns = ["Köln", "köln", "Bonn", "Bonn "]
    assert in_database(database, expression, towns, "VARCHAR(9)") == [1, 0, 1, 0]
    with pytest.raises(FAILURES):
        in_database(database, expression, ["Ulm"], "VARCHAR(9)")


@pytest.mark.parametrize("charset", ["latin1", "utf8mb3", "utf16"])
def test_mysql_reads_a_column_in_any_character_set(by_town, by_tier, charset, tmp_path):
    kind = f"VARCHAR(9) CHARACTER SET {charset}"
    for tree, cells in (by_town, ["Köln", "köln"]), (by_tier, ["Köln\xa0", "Koln"]):
        expression = exported(tree, tmp_path / "t.sql", "mysql")
        assert in_database("mysql", expression, cells, kind) == [1, 0]


def test_mysql_refuses_standard_sql_and_says_what_to_do(by_stock, by_town, tmp_path):
    for tree in by_stock, by_town:
        with pytest.raises(pymysql.Error, match="export with dialect=mysql"):
            in_database("mysql", exported(tree, tmp_path / "t.sql"), [2], "INTEGER")


def test_mysql_fails_if_it_is_set_to_misread_backslashes(by_tier, tmp_path):
    expression = exported(by_tier, tmp_path / "t.sql", "mysql")
    with closing(connected("mysql")) as connection, connection.cursor() as cursor:
        cursor.execute(query := f"SELECT {expression} FROM (SELECT 'gold' AS x) AS t")
        assert cursor.fetchall() == ((1,),)
        cursor.execute("SET SESSION sql_mode = 'NO_BACKSLASH_ESCAPES'")
        with pytest.raises(pymysql.Error):
            cursor.execute(query)


@pytest.mark.parametrize("database", ["sqlite", "duckdb"])
def test_a_collation_that_ignores_case_does_not_change_a_decision(by_town, database, tmp_path):
    kind = "VARCHAR(9) COLLATE NOCASE"
    expression = exported(by_town, tmp_path / "t.sql", database)
    assert in_database(database, expression, ["Köln", "köln"], kind) == [1, 0]
    with pytest.raises(duckdb.Error) if database == "duckdb" else nullcontext():
        expression = exported(by_town, tmp_path / "t.sql")
        assert in_database(database, expression, ["Köln", "köln"], kind) == [1, 0]


def test_a_file_that_was_read_in_another_encoding_fails(by_tier, tmp_path):
    by_tier.export(tmp_path / "t.sql", "sqlite")
    with pytest.raises(sqlite3.Error, match="overflow"):
        in_database("sqlite", (tmp_path / "t.sql").read_text("latin-1"), ["Köln"], "TEXT")


@pytest.mark.parametrize("dialect", ["bigquery", "snowflake", "spark", "tsql", "trino"])
def test_other_dialects_are_written_so_that_sqlglot_reads_them(distilled, dialect, tmp_path):
    expression = exported(generated(distilled, 0), tmp_path / "t.sql", dialect)
    columns = sqlglot.parse_one(expression, dialect).find_all(sqlglot.exp.Column)
    assert {column.name for column in columns} <= set(TYPES)


@pytest.mark.parametrize("language", [".py", ".sql"])
def test_an_export_that_is_wrong_at_a_threshold_is_not_written(
    distilled, language, tmp_path, monkeypatch
):
    for module in "python_code", "sql_terms":
        monkeypatch.setattr(f"gpmd_agent.trees.{module}.number", lambda x: repr(x + 0.01))
    with pytest.raises(ValueError, match="nothing was written"):
        stump(distilled, AGE, 20.5).export(tmp_path / f"t{language}")
    assert not list(tmp_path.iterdir())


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
