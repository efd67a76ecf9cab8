"""A value has one label, by every route."""

from datetime import datetime, timedelta, timezone
from decimal import Decimal

import gymnasium as gym
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from gpmd_agent import fit, load

MOMENTS = st.datetimes(datetime(1990, 1, 1), datetime(2100, 1, 1))
WHOLE = st.integers(-(10**6), 10**6)
KINDS = [
    WHOLE,
    WHOLE.map(lambda n: n / 100),
    WHOLE.map(lambda n: Decimal(n).scaleb(-2)),
    st.text("abc", min_size=1),
    st.dates(datetime(1990, 1, 1).date(), datetime(2100, 1, 1).date()),
    MOMENTS,
    MOMENTS.map(lambda x: x.replace(tzinfo=timezone.utc)),
    st.timedeltas(timedelta(0), timedelta(999)),
    st.lists(WHOLE, min_size=2, max_size=2),
    st.fixed_dictionaries({"y": WHOLE, "x": WHOLE.map(lambda n: n / 10)}),
]


def disguises(value):
    """The same value, as other libraries hand it over."""
    match value:
        case float() | Decimal():
            return [np.float32(value), float(np.float32(value)), Decimal(f"{value:.3f}")]
        case int():
            return [np.int32(value), float(value), str(value)]
        case datetime():
            other = value.astimezone(timezone(timedelta(hours=2))) if value.tzinfo else value
            return [pd.Timestamp(other), pd.Timestamp(value).as_unit("ns").to_datetime64()]
        case timedelta():
            return [pd.Timedelta(value), np.timedelta64(value).astype("m8[ns]")]
        case list():
            return [tuple(value), np.array(value, np.float32)]
        case dict():
            return [{"x": np.float32(value["x"]), "y": np.int64(value["y"])}]
    return []


def in_parquet(log, folder):
    parquet.write_table(pa.table(log), folder / "log.parquet")
    return folder / "log.parquet"


ROUTES = [
    lambda log, _: pd.DataFrame(log),
    lambda log, _: pl.DataFrame(log),
    lambda log, _: pa.table(log),
    lambda log, _: pl.DataFrame(log).cast({pl.Float64: pl.Float32}),
    in_parquet,
]


@pytest.mark.parametrize("kind", range(len(KINDS)))
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_every_route_gives_the_same_labels_before_and_after_saving(tmp_path_factory, kind, data):
    first, second = data.draw(st.lists(KINDS[kind], min_size=2, max_size=2, unique_by=repr))
    # Going on pays more, which only shows if the next state is recognized as the second one.
    rows = [(first, "quit", 1, None, True), (first, "go", 0, second, False)]
    rows += [(second, "stay", 10, None, True)]
    names = "state", "action", "reward", "next_state", "terminated"
    log = dict(zip(names, map(list, zip(*rows * 3, strict=True)), strict=True))
    folder, plain = tmp_path_factory.mktemp("labels"), fit(log, gamma=0.9)
    plain.save(folder / "fit.zip")
    for result in (load(folder / "fit.zip"), *(fit(x(log, folder), gamma=0.9) for x in ROUTES)):
        assert list(result.states) == list(plain.states) and len(result.states) == 2
        for value, action in ((first, "go"), (second, "stay")):
            for each in (value, *disguises(value)):
                assert result.predict(each, deterministic=True)[0] == action


def test_dict_actions_go_into_step_whatever_the_order_of_the_keys(tmp_path):
    space = gym.spaces.Dict(size=gym.spaces.Discrete(2), to=gym.spaces.MultiDiscrete([2, 2]))
    good, bad = {"to": np.array([0, 1]), "size": 1}, {"size": 0, "to": [0, 1]}
    log = [({"b": 0, "a": 1}, good, 1), ({"a": 1, "b": 0}, bad, 0)] * 20
    fit([(*row, None, True) for row in log]).save(tmp_path / "fit.zip")
    result = load(tmp_path / "fit.zip")
    action = result.predict({"b": 0, "a": 1}, deterministic=True)[0]
    assert len(result.states) == 1 and action in space and action["size"] == 1
    assert result.predict([{"a": 1, "b": 0}] * 3)[0]["to"].tolist() == [[0, 1]] * 3


def test_pairs_in_a_plain_tuple_keep_their_order():
    queues = (("a", 1), ("b", 2)), (("b", 2), ("a", 1))
    result = fit([(queue, i, 1, None, True) for i, queue in enumerate(queues)])
    assert [result.predict(queue)[0] for queue in queues] == [0, 1]
