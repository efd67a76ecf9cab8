"""Columns with very many numbers are kept in arrays, and give the labels that others would."""

import numpy as np
import pandas as pd
import pytest

from gpmd_agent.readers import gathering
from gpmd_agent.readers.log_table import read_log
from gpmd_envs.files import grids, stores
from gpmd_envs.files.table import Reading

pytestmark = pytest.mark.filterwarnings("ignore")


def seen(log):
    states = log.states.seen
    return states.labels(log.state), states.labels(log.successor[log.successor >= 0])


@pytest.mark.parametrize("form", ["frame", ".", ",", "vectors"])
def test_arrays_and_labels_give_the_same_states(monkeypatch, tmp_path, form):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=301).round(2), "n": rng.integers(99, size=301)})
    table["x"] = table.x.mask(rng.random(301) < 0.1)
    table["mixed"] = [*map(str, range(250)), "<5", *map(str, range(50))]
    table["code"] = [f"{x:03}" for x in rng.integers(200, size=301)]
    names, source = list(table), table.join(table.shift(-1).add_prefix("next "))[:-1]
    source = source.assign(a=0, r=1.5).astype({"next n": int})
    columns = {"state": names, "next_state": [f"next {x}" for x in names]}
    if form == "vectors":
        vectors, columns = table[["n", "x"]].to_numpy(), {}
        source = {"s": vectors[:-1], "sp": vectors[1:], "a": source.a, "r": source.r}
    elif form != "frame":
        source.to_csv(source := tmp_path / "log.csv", sep=";", decimal=form, na_rep="NA")
    monkeypatch.setattr(grids, "_CHUNK_ROWS", 50)
    monkeypatch.setattr(stores, "_CHUNK_ROWS", 50)
    by_labels = read_log(source, Reading(), columns)
    monkeypatch.setattr(gathering, "_MANY", 20)
    by_arrays = read_log(source, Reading(), columns)
    assert isinstance(next(iter(by_arrays.states.columns.values())).cells, np.ndarray)
    assert seen(by_arrays) == seen(by_labels) and by_arrays.starts.sum() == 1
    assert [x[form == "vectors"] for x in seen(by_arrays)[0]] == [
        x if x == x else None for x in table.x[:-1]
    ]


def test_a_next_state_with_a_missing_value_is_still_one():
    log = {"x": [1, None, 2], "y": [1, 1, 1], "x2": [None, 2, None], "y2": [1, 1, None]}
    log |= {"a": [0] * 3, "r": [0] * 3, "truncated": [True] * 3}
    found = read_log(log, Reading(), {"state": ["x", "y"], "next_state": ["x2", "y2"]})
    assert found.states.labels(found.successor[:2]) == [(None, 1), (2, 1)]
    assert found.successor[2] < 0
