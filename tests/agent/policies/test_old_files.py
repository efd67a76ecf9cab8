"""Files in formats 2 to 4, with the answers of the releases that wrote them."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

import write_format_4
from gpmd_agent import GPMD, load
from gpmd_agent.cli.app import app
from gpmd_agent.evaluators import Network
from gpmd_agent.policies import archive
from gpmd_agent.policies.migrations.masks import with_need_for_masks
from gpmd_envs import Limit
from gpmd_envs.spaces.actions.kinds import learned_actions
from gpmd_envs.spaces.descriptions import build_space
from write_format_3 import ENVIRONMENTS, RULES

FIXTURES = Path(__file__).parents[2] / "fixtures"
FORMAT_3 = json.loads((FIXTURES / "format-3.json").read_text())
FORMAT_4 = json.loads((FIXTURES / "format-4.json").read_text())
RECORDED = json.loads((FIXTURES / "format-2-agents.json").read_text())


def opened(name, path=None):
    features = Network(torch.nn.Linear(4, 6), hidden=(8,), warm_up=100, buffer_size=150)
    path = path or FIXTURES / f"format-2-{name}.zip"
    return load(path, evaluator=features if name == "network-features" else None)


@pytest.mark.parametrize("name", RECORDED)
def test_a_file_answers_as_it_did_and_again_after_saving(name, tmp_path):
    expected = RECORDED[name]
    opened(name).save(tmp_path / "again")
    for saved in opened(name), opened(name, tmp_path / "again"):
        probabilities = saved.action_probabilities(expected["observations"])
        np.testing.assert_allclose(probabilities, expected["probabilities"], atol=1e-4)
        np.testing.assert_allclose(saved.costs, expected["costs"])
        np.testing.assert_allclose(saved.shadow_prices, expected["shadow_prices"])
        assert saved.certificate.gap == expected["gap"]
        assert getattr(saved, "num_timesteps", None) == expected.get("timesteps")


@pytest.mark.parametrize("name", [x for x in RECORDED if "two_iterations_later" in RECORDED[x]])
def test_a_table_goes_on_as_it_would_have(name):
    agent, expected = opened(name).learn(iterations=2), RECORDED[name]
    probabilities = agent.action_probabilities(expected["observations"])
    np.testing.assert_allclose(probabilities, expected["two_iterations_later"], atol=1e-6)


@pytest.mark.parametrize("name", [x for x in RECORDED if "network" in x or "copies" in x])
def test_the_other_agents_go_on_from_their_data(name):
    agent = opened(name)
    history = list(agent.history)
    assert agent.learn(iterations=2).history[:-2] == history
    if "network" in name and history:
        assert len(opened(name)._learner.sampler.buffer) == 150
        assert opened(name)._learner.estimator.regression.steps > 200


def test_a_run_of_the_command_resumes(tmp_path):
    run = shutil.copytree(FIXTURES / "format-2-run", tmp_path / "run")
    result = CliRunner().invoke(
        app, f"train {run} --resume --timesteps 500", catch_exceptions=False
    )
    assert result.exit_code == 0 and GPMD.load(run / "agent.zip").num_timesteps == 500


@pytest.mark.parametrize("name", FORMAT_3)
def test_a_file_of_format_3_answers_as_it_did_and_again_after_saving(name, tmp_path):
    expected = FORMAT_3[name]
    original = load(FIXTURES / f"format-3-{name}.zip", regularizer=RULES.get(name))
    original.save(tmp_path / "again")
    for saved in original, load(tmp_path / "again", regularizer=RULES.get(name)):
        masks = None
        if name in ("rollout-network", "tree-simulator"):  # They were found under masks.
            with pytest.raises(ValueError, match="needs action_masks="):
                saved.action_probabilities(expected["observations"])
            masks = [True] * 3  # The answers were recorded with none.
        probabilities = saved.action_probabilities(expected["observations"], masks)
        np.testing.assert_allclose(probabilities, expected["probabilities"], atol=1e-4)
        np.testing.assert_allclose(
            (getattr(saved, "evaluation", None) or saved).costs, expected["costs"]
        )
        # A tree used to print each leaf's fallbacks too, in brackets that a note explained.
        text = expected["text"] and re.sub(r"(?m) \[.*\]$|What they forbid.*", "", expected["text"])
        assert text in (None, re.sub("What they forbid.*", "", str(saved)))


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_an_agent_of_format_3_goes_on_learning(name):
    agent = load(FIXTURES / f"format-3-{name}.zip", ENVIRONMENTS[name]())
    history = list(agent.history)
    agent.learn(1000)
    assert len(agent.history) > len(history)
    assert agent.history[: len(history)] == history


@pytest.mark.parametrize("name", FORMAT_4)
def test_a_file_of_format_4_answers_as_it_did_and_again_after_saving(name, tmp_path):
    expected = FORMAT_4[name]
    baseline = write_format_4.BASELINES.get(name)
    original = load(FIXTURES / f"format-4-{name}.zip", baseline=baseline)
    original.save(tmp_path / "again")
    for saved in original, load(tmp_path / "again", baseline=baseline):
        answers = write_format_4.answers(saved, expected["observations"])
        for question, answer in expected["answers"].items():
            np.testing.assert_allclose(answers[question], answer, atol=1e-4, err_msg=question)
        assert expected["text"] in (None, str(saved))


@pytest.mark.filterwarnings("ignore::UserWarning")  # So few steps may not confirm a budget.
@pytest.mark.parametrize("name", write_format_4.ENVIRONMENTS)
def test_an_agent_of_format_4_goes_on_learning(name):
    env = write_format_4.ENVIRONMENTS[name]()
    baseline = write_format_4.BASELINES.get(name)
    agent = load(FIXTURES / f"format-4-{name}.zip", env, baseline=baseline)
    history = list(agent.history)
    steps = agent.num_timesteps
    agent.learn(steps)
    assert steps < agent.num_timesteps <= 2 * steps
    assert len(agent.history) > len(history)
    assert agent.history[: len(history)] == history


@pytest.mark.parametrize("name", ["amounts", "amounts-listed"])
@pytest.mark.parametrize("limits", [None, [Limit(0, at_most=1)], [Limit([0, 1], at_most=3)], []])
def test_constant_limits_in_a_file_of_format_4_are_not_assumed(name, limits):
    content = {"kind": "agent", "problem": "quantities"}
    content["groups"] = np.full(2, 0 if limits and len(limits[0].columns) > 1 else -1)
    with archive.opened(FIXTURES / f"format-4-{name}.zip") as saved:
        assert saved["masked"] and saved["sums"] == [([0, 1], False)]
        content["spaces"] = saved["spaces"]
    actions = learned_actions(build_space(content["spaces"][1]))
    content["usual_limits"] = None if limits is None else actions.masks_of(limits, 1)
    assert with_need_for_masks(content)["masked"] == (limits != [])


def test_an_old_replay_buffer_shows_that_its_network_had_masks():
    with archive.opened(FIXTURES / "format-2-network-untrained.zip") as content:
        content["settings"]["regularizer"] = []
    for caps, masked in ([1, 1], False), ([1, 0], True):
        content["sampler"]["buffer"]["columns"]["rules"] = np.array([[[0, 0], [0, 0], caps]])
        assert with_need_for_masks(content)["masked"] == masked


def test_an_agent_of_format_3_keeps_the_intervals_of_its_costs(tmp_path):
    original = load(FIXTURES / "format-3-network-step-budget.zip")
    original.save(tmp_path / "again")
    for agent in original, load(tmp_path / "again"):
        np.testing.assert_allclose(agent.cost_intervals, [(0.2739057, 0.4415836)], atol=1e-7)
        assert agent.evaluation.interval == (-np.inf, np.inf)  # No runs measured its value.


def test_a_features_module_of_format_2_warns_that_its_buffers_were_not_saved():
    with pytest.warns(UserWarning, match="did not save the frozen parameters and the buffers"):
        opened("network-features")


@pytest.mark.parametrize(
    ("part", "key"), [(None, "problem"), (None, "masked"), ("sampler", "uninformative")]
)
def test_a_file_of_todays_format_that_lacks_an_entry_is_refused(part, key, tmp_path):
    with archive.opened(FIXTURES / "format-4-network-budget.zip") as content:
        del (content[part] if part else content)[key]
    archive.write_archive(tmp_path / "damaged", content)
    with pytest.raises(ValueError, match=f"is damaged.*{key}"):
        load(tmp_path / "damaged")
