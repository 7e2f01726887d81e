"""Trains a call policy on a study, for `simwright train` and `simwright.train`.

This module turns the study into a family of tasks, runs episodes in worker processes, and writes
the policy and its checkpoint. The learning itself is in `tools/descent/training.py`.
"""

import inspect
import json
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor
from pydantic import BaseModel, ConfigDict, Field
from threadpoolctl import threadpool_limits

from simwright.core.arrays import Floats
from simwright.core.contract import Json
from simwright.core.descent import DEFAULT_DESCENT, POLICY_METHOD
from simwright.core.errors import InputError, RunPaused, SampleError, SimulatorError
from simwright.core.registry import find_problem
from simwright.core.sampled import Sampled
from simwright.core.seeds import generator
from simwright.core.wording import counted
from simwright.runtime.execution.failures import describe_exception
from simwright.runtime.execution.python_file import PythonFunction
from simwright.runtime.folder import acquire_lock, write_atomically
from simwright.runtime.kind import Setup
from simwright.runtime.output_streams import PrintsToStderr
from simwright.runtime.progress import Progress
from simwright.runtime.setup import load_study, merged, prepare
from simwright.runtime.simulators import fingerprints, load_builtin
from simwright.runtime.variable_search import as_sampled, in_simulator_folder
from simwright.tools.descent.config import PointSample, SurrogatePreset
from simwright.tools.descent.encoder import DescentEncoder
from simwright.tools.descent.episodes import DescentTask
from simwright.tools.descent.optimizer import surrogate_preset
from simwright.tools.descent.policy import PolicyKind, new_policy, variable_signature
from simwright.tools.descent.policy_file import policy_text
from simwright.tools.descent.settings import PolicySettings
from simwright.tools.descent.surrogate import check_differentiable
from simwright.tools.descent.training import (
    PolicyTrainer,
    RolloutJob,
    RolloutResult,
    RolloutRunner,
    TaskFamily,
    TrainingConfig,
    TrainingScore,
    checkpoint_text,
    parse_checkpoint,
    run_rollouts,
)

# The study may name the policy that is yet to be trained, and its budget applies only to runs.
_TRAINING_OVERRIDES = {"method": DEFAULT_DESCENT, "budget": 10**6}
# Few enough samples to cost next to nothing, and unlike any likely number of output columns.
_TRIAL_SAMPLES = 31
# Training gives up if no episode has succeeded after this many iterations.
_ITERATIONS_WITHOUT_SUCCESS = 3


class TrainingOptions(BaseModel):
    """The options of `simwright train`."""

    model_config = ConfigDict(extra="forbid", strict=True)

    kind: PolicyKind = "region"
    paper: bool = False
    iterations: int = Field(30, ge=1, le=100_000)
    episodes: int = Field(32, ge=2, le=10_000)
    calls: int = Field(50, ge=2, le=10_000)
    test_samples: int = Field(0, ge=0, le=1_000_000)
    workers: int | None = Field(None, ge=1, le=1024)


class TrainingResult(BaseModel):
    """The file of the trained `policy`, its score on held-out episodes, and the training's cost.

    `cost` is the mean number of calls in an episode. A failure counts as one more than the limit.
    """

    policy: str
    kind: PolicyKind
    iterations: int
    episodes: int
    successes: int
    cost: float
    training_calls: int
    test_samples: int


# The study as a family of tasks.


@dataclass(frozen=True)
class StudyFamily:
    """The `TaskFamily` of a study file, a `Sampled`, or a function from a draw to a `Sampled`.

    `keys` are study keys, which override those in a file.
    """

    source: Path | Sampled | Callable[[int], Sampled]
    keys: Json

    def __reduce__(self) -> tuple[Any, ...]:
        # Leave out the cached setup. Each worker loads the study for itself.
        return StudyFamily, (self.source, self.keys)

    def __call__(self, draw: int) -> DescentTask:
        """Return the task for a draw. A replication that fails gives no sample."""
        sampled = self._simulator(draw)

        def sample(point: Floats, rng: np.random.Generator, n: int | None) -> PointSample | None:
            try:
                return self._sample(sampled, point, rng, n)
            except (Exception, SystemExit):  # noqa: BLE001
                return None

        return DescentTask(self.encoder.config, sample)

    @cached_property
    def setup(self) -> Setup:
        """The checked study. Raises `InputError` if it cannot be descended."""
        keys = self.keys | _TRAINING_OVERRIDES
        if isinstance(self.source, Path):
            return load_study(self.source, keys)
        return prepare(merged({"variables": {}}, keys), self._simulator(0))

    @cached_property
    def encoder(self) -> DescentEncoder:
        """The study's encoder, under the settings of `lgso-policy`."""
        return DescentEncoder(self.setup.problem, self._settings)

    @cached_property
    def preset(self) -> SurrogatePreset:
        """The surrogate that those settings describe."""
        problem = self.setup.problem
        return replace(surrogate_preset(problem, self._settings), samples=problem.descent.samples)

    def check(self) -> None:
        """Raise `InputError` if the study has no target, or a few samples at the start fail."""
        sampled, config = self._simulator(0), self.encoder.config
        if config.target is None:
            raise InputError(
                "A policy learns to reach a target in few calls, and the study has none. Give an "
                f"objective that a run can reach, as target below [settings.{POLICY_METHOD}]."
            )
        try:
            count = min(_TRIAL_SAMPLES, sampled.samples)
            sample = self._sample(sampled, config.start, generator(0, "trial"), count)
        except (SampleError, InputError) as error:
            raise InputError(f"At the start design, {error}") from None
        except (Exception, SystemExit) as error:  # noqa: BLE001
            cause = describe_exception(error)
            raise InputError(f"At the start design, the simulator failed with {cause}") from None
        if self.preset.fit != "loss" and config.loss and sample.outputs is not None:
            check_differentiable(config.loss, sample.outputs)

    @property
    def _settings(self) -> PolicySettings:
        return PolicySettings.model_validate(self.setup.spec.settings.get(POLICY_METHOD, {}))

    @cached_property
    def _file_simulators(self) -> Callable[[int], Sampled]:
        return _simulators_by_draw(self.setup)

    def _simulator(self, draw: int) -> Sampled:
        if isinstance(self.source, Path):
            return self._file_simulators(draw)
        if isinstance(self.source, Sampled):
            return self.source
        advice = "Give a simwright.Sampled, or a function that returns one for each whole number."
        try:
            returned: object = self.source(draw)
        except Exception as error:  # noqa: BLE001
            cause = describe_exception(error)
            raise InputError(f"The family failed for draw {draw}. {advice}\n{cause}") from None
        if not isinstance(returned, Sampled):
            raise InputError(f"The family returned a {type(returned).__name__}. {advice}")
        return returned

    def _sample(
        self, sampled: Sampled, point: Floats, rng: np.random.Generator, n: int | None
    ) -> PointSample:
        return self.encoder.sample(point, vars(sampled.sample(self.encoder.decode(point), rng, n)))


def _simulators_by_draw(setup: Setup) -> Callable[[int], Sampled]:
    """Return a function from a draw to its simulator. A single simulator serves every draw."""
    table, simulator = setup.spec.simulator, setup.simulator
    if (single := as_sampled(simulator)) is None:
        raise InputError(
            "A policy is trained on a simwright.Sampled simulator, or on a family of them. "
            "This study's simulator is a plain one."
        )
    if table.builtin and "draw" in inspect.signature(find_problem(table.builtin)).parameters:

        def builtin_member(draw: int) -> Sampled:
            builtin = load_builtin(table.model_copy(update={"draw": draw}))
            return as_sampled(builtin.simulate if builtin else None) or single

        return builtin_member
    if not isinstance(simulator, PythonFunction):
        return lambda _: single

    def file_member(draw: int) -> Sampled:
        member = single if simulator.draw is None else as_sampled(simulator.member(draw)) or single
        return replace(
            member,
            inputs=in_simulator_folder(member.inputs, simulator),
            simulate=in_simulator_folder(member.simulate, simulator),
            loss=in_simulator_folder(member.loss, simulator),
        )

    return file_member


# The training loop and its files.


def train_policy(
    family: StudyFamily, out: Path, options: TrainingOptions, progress: Progress
) -> TrainingResult:
    """Train up to `options.iterations` and write `out`, resuming from any checkpoint beside it."""
    family.check()
    config = TrainingConfig(family.setup.spec.seed, options.episodes, options.test_samples)
    identity, checkpoint = _identity(family, config, options), _checkpoint_path(out)
    workers = options.workers or min(cpu_count(), options.episodes)
    with _locked(out), _rollout_runner(family, workers) as runner:
        if checkpoint.exists():
            text = checkpoint.read_text(encoding="utf-8", errors="replace")
            trainer = parse_checkpoint(text, str(checkpoint), config, identity)
            progress.say(f"Resuming from iteration {trainer.learner.iterations}.")
        else:
            trainer = _new_trainer(family, config, options)
        done = trainer.learner.iterations * config.episodes
        total = max(done, options.iterations * config.episodes)

        def run_with_progress(jobs: Sequence[RolloutJob]) -> Iterator[RolloutResult]:
            nonlocal done
            progress.spent(done, total)
            for result in runner(jobs):
                done += len(result.trajectories)
                progress.spent(done, total)
                yield result

        while True:
            iteration = trainer.learner.iterations
            finished = iteration >= options.iterations
            if iteration and not trainer.validated and (finished or trainer.validation_due):
                score = trainer.validate(run_with_progress)
            elif finished:
                break
            else:
                score = trainer.iterate(run_with_progress)
            if _cannot_learn(trainer):
                checkpoint.unlink(missing_ok=True)
                raise SimulatorError(
                    f"{_score_line(score, options)}\nNo episode has reached the target of "
                    f"{identity['target']:g}, so there is nothing to learn from. Set the target to "
                    "a value that a run of lgso-auto reaches, or allow more calls."
                )
            write_atomically(checkpoint, checkpoint_text(trainer, identity))
            if score.held_out:
                write_atomically(out, policy_text(trainer.best_policy()))
            progress.say(_score_line(score, options))
        # The policy's file may have been deleted, or the process killed between the two writes.
        write_atomically(out, policy_text(policy := trainer.best_policy()))
    return TrainingResult(
        policy=str(out),
        kind=policy.kind,
        iterations=trainer.learner.iterations,
        episodes=config.episodes,
        successes=int(policy.training["held_out_successes"]),
        cost=float(policy.training["held_out_cost"]),
        training_calls=int(policy.training["calls"]),
        test_samples=int(policy.training["test_samples"]),
    )


def _new_trainer(
    family: StudyFamily, config: TrainingConfig, options: TrainingOptions
) -> PolicyTrainer:
    problem = family.setup.problem
    signature = variable_signature(problem.space.variables)
    preset, rng = replace(family.preset, calls=options.calls), generator(config.seed, "actor")
    descent = family.encoder.config
    policy = new_policy(options.kind, signature, descent, preset, rng, paper=options.paper)
    return PolicyTrainer(replace(policy, maximize=problem.maximize), config)


def _identity(family: StudyFamily, config: TrainingConfig, options: TrainingOptions) -> Json:
    """Return the inputs that must match for a checkpoint to be resumed, as JSON gives them back."""
    setup, descent = family.setup, family.encoder.config
    folder = setup.path.parent if setup.path else Path.cwd()
    simulator = setup.spec.simulator
    identity = {
        "kind": f"the paper's {options.kind}" if options.paper else options.kind,
        "calls": options.calls,
        **asdict(config),
        "target": setup.problem.sign * (descent.target or 0.0),
        "problem": [
            variable_signature(setup.problem.space.variables),
            setup.spec.constraints,
            setup.problem.maximize,
        ],
        "start": descent.start.tolist(),
        "region": [descent.radius.tolist(), descent.rate.tolist(), descent.points],
        "surrogate": asdict(family.preset),
        "simulator": [
            simulator.model_dump(exclude_defaults=True, exclude={"draw", "timeout"}),
            fingerprints(simulator, folder),
        ],
    }
    return dict(json.loads(json.dumps(identity)))


def _cannot_learn(trainer: PolicyTrainer) -> bool:
    """Every failed episode has the same return, so PPO needs at least one success."""
    waited = trainer.validated or trainer.learner.iterations >= _ITERATIONS_WITHOUT_SUCCESS
    return waited and not any(score.successes for score in trainer.scores)


def _score_line(score: TrainingScore, options: TrainingOptions) -> str:
    label = "Held out" if score.held_out else f"Iteration {score.iteration}/{options.iterations}"
    failures = f" {counted(score.failures, 'replication')} failed." if score.failures else ""
    return (
        f"{label}: {score.successes} of {score.episodes} episodes reached the target, "
        f"at a cost of {score.cost:.1f} ± {score.error:.1f} calls.{failures}"
    )


def _checkpoint_path(out: Path) -> Path:
    return out.with_name(out.name + ".training")


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    """Lock `out`. Raise `InputError` if it is in use, or is a file that no training here wrote."""
    lock_path = out.with_name(f".{out.name}.lock")
    if out.is_dir():
        raise InputError(f"{out} is a folder. Name a file for the policy, such as policy.json.")
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        lock = acquire_lock(lock_path)
    except TimeoutError:
        raise InputError(
            f"{out} is being trained by another process. Wait for it, or name another policy file."
        ) from None
    except OSError as error:
        raise InputError(f"{out} cannot be written: {error.strerror}.") from None
    try:
        with lock:
            if out.exists() and not _checkpoint_path(out).exists():
                raise InputError(f"{out} exists already. Delete it, or name another policy file.")
            yield
    finally:
        lock_path.unlink(missing_ok=True)


# The worker processes.


@contextmanager
def _rollout_runner(family: TaskFamily, workers: int) -> Iterator[RolloutRunner]:
    """Run jobs in this process, or in worker processes that end with the context."""
    if workers == 1:
        with threadpool_limits(1, "blas"):
            yield lambda jobs: (_run_job(family, job) for job in jobs)
        return
    try:
        payload = cloudpickle.dumps(family)
    except Exception as error:  # noqa: BLE001
        raise InputError(
            f"The simulator cannot be sent to a worker process: {error}. Train with one worker."
        ) from None
    # Unlike the standard pool, loky's does not run the caller's script again in each worker.
    pool = ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(os.getpid(),))

    def run_in_workers(jobs: Sequence[RolloutJob]) -> Iterator[RolloutResult]:
        try:
            for future in [pool.submit(_run_job_in_worker, payload, job) for job in jobs]:
                yield future.result()
        except BrokenExecutor:
            raise RunPaused(
                "A worker died during an episode: the simulator crashed, or memory ran out. "
                "Run the same command again to resume the training."
            ) from None

    try:
        with threadpool_limits(1, "blas"):
            yield run_in_workers
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


def _run_job(family: TaskFamily, job: RolloutJob) -> RolloutResult:
    with PrintsToStderr():
        return run_rollouts(family, job)


def _run_job_in_worker(payload: bytes, job: RolloutJob) -> RolloutResult:
    return _run_job(_load_family(payload), job)


@lru_cache(maxsize=1)
def _load_family(payload: bytes) -> TaskFamily:
    family: TaskFamily = pickle.loads(payload)
    return family


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent process, and exit if that process dies."""

    def exit_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threadpool_limits(1, "blas")
    if os.name == "posix":
        threading.Thread(target=exit_with_parent, daemon=True).start()
