"""Plays rollouts here, in other processes, or on a Dask cluster."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from functools import partial
from pickle import PicklingError
from typing import Any

from gpmd_envs.play.copies import silenced
from gpmd_envs.play.restarts import RolloutPlan, RolloutStart, Trajectory, clone

_ATTEMPTS, _PATIENCE = 3, 60  # For a batch whose worker dies, and seconds to wait for a first one.


class Workers:
    def __init__(self, jobs: int, scheduler: str | None) -> None:
        self.jobs, self.scheduler = jobs, scheduler
        self._client: Any = None

    @property
    def remote(self) -> bool:
        return self.jobs != 1 or self.scheduler is not None

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: Any) -> None:
        if self._client:
            self._client.close()
        self._client = None

    def play(self, plan: RolloutPlan, starts: Sequence[RolloutStart]) -> list[Trajectory]:
        if not self.remote:
            return plan.play(starts)
        try:
            with silenced(plan.env, no_time_limit=not plan.autoreset):
                env = clone(plan.env)[0]
        except Exception as error:
            raise ValueError(
                f"{plan.env} cannot be sent to workers ({error}); use jobs=1"
            ) from None
        # Workers get the starts in turn, which evens out their loads.
        count, play = min(self._count(), len(starts)), replace(plan, env=env).play
        shares = self._run(play, [starts[i::count] for i in range(count)])
        return [shares[i % count][i // count] for i in range(len(starts))]

    def _count(self) -> int:
        if self.scheduler is None:
            from joblib import effective_n_jobs

            return effective_n_jobs(self.jobs)
        if self._client is None:
            try:
                from distributed import Client
            except ImportError:
                raise ValueError(
                    "a scheduler needs Dask: pip install 'gpmd-agent[cluster]'"
                ) from None
            self._client = Client(self.scheduler, set_as_default=False)
            self._client.wait_for_workers(1, _PATIENCE)
        return max(sum(self._client.nthreads().values()), 1)

    def _run(
        self, play: Callable[[Any], list[Trajectory]], shares: list[Any]
    ) -> list[list[Trajectory]]:
        if self._client:  # Dask itself gives a dead worker's task to another.
            import cloudpickle

            sent = [cloudpickle.dumps(partial(play, share)) for share in shares]
            futures = self._client.map(_unpack_and_play, sent, pure=False)
            return list(map(cloudpickle.loads, self._client.gather(futures)))
        from joblib import Parallel, delayed

        for _ in range(_ATTEMPTS):
            try:
                return Parallel(self.jobs, "loky", max_nbytes=None)(map(delayed(play), shares))
            except BrokenExecutor as error:
                failure = error
            except PicklingError as error:
                raise ValueError(
                    f"the environment cannot be sent to workers ({error}); use jobs=1"
                ) from None
        raise RuntimeError(f"a worker died {_ATTEMPTS} times on one batch of rollouts: {failure}")


_ALONE = threading.Lock()  # Rollouts seed the global generators, so threads must take turns.


def _unpack_and_play(sent: bytes) -> bytes:
    import cloudpickle

    with _ALONE:
        return cloudpickle.dumps(cloudpickle.loads(sent)())
