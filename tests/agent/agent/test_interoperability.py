"""Every callback and wrapper of the neighbouring libraries works, or is refused by name."""

import inspect
import re
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from sb3_contrib.common.maskable import callbacks as maskable
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common import callbacks
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor, load_results
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from gpmd_agent import GPMD, load, solve
from gpmd_agent.evaluators import Replay
from gpmd_envs.play.wrappers import is_passive
from toys import Matching

EVALUATORS = {"replay": 600, "rollout": 30_000}


@pytest.fixture(autouse=True)
def offscreen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setenv("SDL_AUDIODRIVER", "dummy")


def lake(**options):
    return gym.make("FrozenLake-v1", desc=["SF", "HG"], is_slippery=False, **options)


def judged(kind=callbacks.EvalCallback, **children):
    return kind(
        Monitor(ActionMasker(lake(), lambda _: [1] * 4)), eval_freq=3, verbose=0, **children
    )


def has_evaluated(callback, agent):
    return callback.best_mean_reward == 1


def has_stopped(callback, agent):
    return agent.stop_reason == "callback"


CALLBACKS = {
    "CallbackList": (
        lambda: callbacks.CallbackList([judged()]),
        lambda c, a: has_evaluated(c.callbacks[0], a),
    ),
    "CheckpointCallback": (
        lambda: callbacks.CheckpointCallback(
            9, "kept", save_replay_buffer=True, save_vecnormalize=True
        ),
        lambda c, a: 0 < load(next(Path("kept").iterdir())).num_timesteps <= a.num_timesteps,
    ),
    "ConvertCallback": (lambda: callbacks.ConvertCallback(lambda *_: False), has_stopped),
    "EvalCallback": (judged, has_evaluated),
    "MaskableEvalCallback": (lambda: judged(maskable.MaskableEvalCallback), has_evaluated),
    "EventCallback": (callbacks.EventCallback, lambda c, a: c.n_calls > 0),
    "EveryNTimesteps": (
        lambda: callbacks.EveryNTimesteps(100, callbacks.ConvertCallback(lambda *_: False)),
        has_stopped,
    ),
    "LogEveryNTimesteps": (lambda: callbacks.LogEveryNTimesteps(100), None),
    "ProgressBarCallback": (
        callbacks.ProgressBarCallback,
        lambda c, a: c.pbar.n == a.num_timesteps,
    ),
    "StopTrainingOnMaxEpisodes": (
        lambda: callbacks.CallbackList([callbacks.StopTrainingOnMaxEpisodes(3)]),
        lambda c, a: len(a.ep_info_buffer) == 3,
    ),
    "StopTrainingOnNoModelImprovement": (
        lambda: judged(callback_after_eval=callbacks.StopTrainingOnNoModelImprovement(1)),
        has_stopped,
    ),
    "StopTrainingOnRewardThreshold": (
        lambda: judged(callback_on_new_best=callbacks.StopTrainingOnRewardThreshold(1)),
        has_stopped,
    ),
}
SHIPPED = {
    name
    for module in (callbacks, maskable)
    for name, kind in inspect.getmembers(module, inspect.isclass)
    if issubclass(kind, callbacks.BaseCallback) and not inspect.isabstract(kind)
}


@pytest.mark.parametrize("name", sorted(SHIPPED))
@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_every_callback_works_or_is_refused_by_name(name, evaluator, capsys):
    make, worked = CALLBACKS[name]
    agent, callback = GPMD(lake(), gamma=0.8, evaluator=evaluator, seed=0, verbose=1), make()
    if (name, evaluator) == ("StopTrainingOnMaxEpisodes", "rollout"):
        with pytest.raises(ValueError, match=f"{name} counts episodes"):
            agent.learn(1000, callback)
        assert agent.num_timesteps == 0
    else:
        agent.learn(EVALUATORS[evaluator], callback)
        assert worked(callback, agent) if worked else "ep_rew_mean" in capsys.readouterr().out


def drawn():
    env = lake(render_mode="rgb_array")
    env.unwrapped.metadata = {**env.metadata, "render_fps": 10_000}
    return env


WRAPPERS = {
    "Autoreset": (),
    "ClipReward": (0, 0.5),
    "DelayObservation": (1,),
    "DtypeObservation": (np.int32,),
    "FlattenObservation": (),
    "FrameStackObservation": (2,),
    "MaxAndSkipObservation": (2,),
    "NormalizeReward": (),
    "OrderEnforcing": (),
    "PassiveEnvChecker": (),
    "RecordEpisodeStatistics": (),
    "RepeatAction": (2,),
    "StickyAction": (0.3,),
    "TimeAwareObservation": (),
    "TimeLimit": (5,),
    "TransformAction": (lambda a: 3 - a, None),
    "TransformObservation": (lambda s: 3 - s, None),
    "TransformReward": (lambda r: 2 * r,),
    "AddRenderObservation": (),
    "AddWhiteNoise": (0.0,),
    "HumanRendering": (),
    "ObstructView": (0.1, 2),
    "RecordVideo": ("videos", lambda episode: episode == 0),
    "RenderCollection": (),
}
DRAWING = list(WRAPPERS)[-6:]
# These need float or image spaces, a Dict, or another array library.
UNFIT = re.compile(
    "Atari|Discretize|Filter|Gray|NormalizeObs|Res|ClipAction|Array|Jax|Numpy|vector"
)


@pytest.mark.parametrize("name", [n for n in wrappers.__all__ if not UNFIT.match(n)])
@pytest.mark.parametrize("evaluator", EVALUATORS)
def test_every_wrapper_works_or_is_refused_by_name(name, evaluator):
    env = getattr(wrappers, name)(drawn() if name in DRAWING else lake(), *WRAPPERS[name])
    steps = 40 if name == "AddRenderObservation" else min(EVALUATORS[evaluator], 4000)
    try:
        agent = GPMD(env, gamma=0.8, evaluator=evaluator, seed=0).learn(steps)
    except ValueError as error:
        assert name in str(error) and not is_passive(env)
    else:
        assert agent.history and env.action_space.contains(agent.predict(env.reset()[0])[0])
    env.close()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("DictInfoToList", ()),
        ("RecordEpisodeStatistics", ()),
        ("NormalizeReward", ()),
        ("ClipReward", (0, 0.5)),
        ("TransformReward", (abs,)),
        ("FlattenObservation", ()),
        ("DtypeObservation", (np.int32,)),
    ],
)
def test_vector_wrappers_work(name, arguments):
    env = getattr(wrappers.vector, name)(gym.vector.SyncVectorEnv([lake] * 2), *arguments)
    agent = GPMD(env, gamma=0.8, seed=0).learn(1500)
    assert agent.predict(env.reset()[0], deterministic=True)[0].tolist() == [2, 2]


class OwnMonitor(Monitor):
    def step(self, action):
        return super().step(action)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("monitor", [Monitor, OwnMonitor])
@pytest.mark.parametrize("copyable", [True, False])
def test_checking_a_table_leaves_no_trace(monitor, copyable):
    env = monitor(lake(render_mode="ansi_list"), "log")
    env.unwrapped.handle = None if copyable else (x for x in ())
    assert solve(env, gamma=0.5).value == pytest.approx(0.5)
    env.reset(), env.step(1)
    assert len(load_results(".")) == 1 and len(env.render()) == 2


class Reader(callbacks.BaseCallback):
    def _on_training_start(self):
        self.seen = []

    def _on_step(self):
        infos = self.locals["infos"]
        ended = [
            (i["episode"]["r"], i["episode"]["l"], i["terminal_observation"])
            for i in infos
            if "episode" in i
        ]
        self.seen.append((self.locals["new_obs"], type(infos), ended, self.training_env.num_envs))
        return True


@pytest.mark.parametrize("kind", ["single", "sb3", "gymnasium"])
def test_callbacks_read_the_locals_that_sb3_gives(kind):
    from stable_baselines3 import A2C

    vector = partial(gym.vector.SyncVectorEnv, [lake] * 2)
    env = {"single": lake, "sb3": partial(make_vec_env, lake, 2), "gymnasium": vector}[kind]()
    ours, theirs = Reader(), Reader()
    agent = GPMD(env, seed=0).learn(100, ours)
    A2C("MlpPolicy", make_vec_env(lake, getattr(env, "num_envs", 1))).learn(10, theirs)
    forms = [
        {(obs.shape, obs.dtype, kind, n) for obs, kind, _, n in each.seen}
        for each in (ours, theirs)
    ]
    assert forms[0] == forms[1]
    ended = [each for step in ours.seen for each in step[2]]
    assert [{"r": r, "l": steps} for r, steps, _ in ended] == agent.ep_info_buffer
    assert all(last == 2 + r for r, _, last in ended)


def test_callbacks_work_where_observations_hold_text():
    env, reader = gym.make("minigrid:MiniGrid-Empty-5x5-v0"), Reader()
    agent = GPMD(env, seed=0).learn(50, [reader, callbacks.StopTrainingOnMaxEpisodes(9)])
    assert reader.seen[-1][0]["mission"].tolist() == [env.unwrapped.mission]
    assert agent.predict(agent.get_env().reset())[0].shape == (1,)


def test_each_tb_log_name_gets_its_own_run():
    agent = GPMD(lake(), seed=0, tensorboard_log="logs")
    for name in ("first", "second", "second"):
        agent.learn(100, tb_log_name=name)
    runs = {path.name: EventAccumulator(str(path)).Reload() for path in Path("logs").iterdir()}
    last = {name: run.Scalars("time/fps")[-1].step for name, run in runs.items()}
    assert last == {"first_1": 100, "second_1": 300}


def test_a_loaded_agent_has_no_time_limit_where_it_had_none():
    GPMD(lake(max_episode_steps=-1), seed=0).learn(50).save("agent")
    assert GPMD.load("agent").learn(50).env.spec.max_episode_steps is None


def test_rewards_rounded_to_float32_stay_within_their_stated_range():
    space = spaces.Discrete(2)
    env = make_vec_env(
        lambda: wrappers.TransformReward(Matching(space, space, [0, 1], [0, 1]), lambda r: r / 10)
    )
    gaps = [
        GPMD(env, gamma=0.5, evaluator=Replay(reward_range=(0, top)), seed=0)
        .learn(500)
        .certificate.gap
        for top in (0.1, 0.0999)
    ]
    assert gaps[0] < gaps[1] == np.inf
