"""A frame's index, and Parquet folders."""

import pandas as pd
import pytest

from gpmd_agent import fit

LOG = pd.DataFrame(
    {"episode": e, "step": i, "state": f"s{i}", "action": "a", "reward": float(i == 3)}
    for e in range(12)
    for i in range(4)
)
RIGHT = pytest.approx(0.9**3, abs=1e-3)


@pytest.mark.parametrize("twice", ["episode", "step"])
def test_an_index_level_counts_though_another_is_also_a_column(twice):
    log = LOG.sample(frac=1, random_state=0)
    log = log.set_index([log[name] if name == twice else name for name in ("episode", "step")])
    assert fit(log, gamma=0.9, ends=True).value == RIGHT


@pytest.mark.parametrize("by", [["episode"], ["step"], ["state", "episode"]])
def test_a_partitioned_folder_reads_as_its_table(tmp_path, by):
    LOG.assign(note=lambda x: x.state.where(x.episode > 3)).to_parquet(tmp_path, partition_cols=by)
    assert fit(tmp_path, gamma=0.9, ends=True).value == RIGHT


def test_partitions_that_may_have_reordered_the_steps_are_refused(tmp_path):
    LOG.drop(columns="step").to_parquet(tmp_path, partition_cols=["state"])
    with pytest.raises(ValueError, match="split by state and has no column of times"):
        fit(tmp_path, ends=True)


def test_partitions_that_keep_each_episode_whole_need_no_times(tmp_path):
    log = LOG.sort_values("step", kind="stable").drop(columns="step")
    log.assign(shard=log.episode % 2).sort_values("episode", kind="stable").to_parquet(
        tmp_path, partition_cols=["shard"]
    )
    assert fit(tmp_path, gamma=0.9, ends=True).value == RIGHT
