"""Running replicates, with the same numbers for a seed on any number of workers."""

import secrets
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from statsurv._checks import whole_number
from statsurv._progress import is_watched
from statsurv._saved import saved
from statsurv._threads import one_blas_thread
from statsurv._typing import BoolArray, FloatArray, Seed
from statsurv.estimation.estimate import Estimate, UnidentifiedError
from statsurv.inference.units import Units

if TYPE_CHECKING:
    from tqdm import tqdm

Given = TypeVar("Given")
Task = Callable[[np.random.Generator], FloatArray | None]
BATCH_SECONDS = 1.0  # each batch carries the data, so a shorter one wastes time
MOST_BATCHES = 4  # for each worker: enough to balance the load
QUIET_SECONDS = 2.0  # before a bar appears unasked


@saved("resampling")
@dataclass(frozen=True)
class Resampling:
    """The resampling options of `fit`. The seed is always definite, so later calls repeat."""

    n_boot: int
    seed: int
    n_jobs: int | None = 1
    progress: bool | None = None

    @classmethod
    def of(cls, n_boot: int, seed: Seed, n_jobs: int | None, progress: bool | None) -> "Resampling":
        """Check the user's options."""
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
        return cls(whole_number("n_boot", n_boot, 0), definite(seed), n_jobs, progress)

    def generator(self, replicate: int) -> np.random.Generator:
        """Give one replicate's own stream of random numbers."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(replicate,)))


def definite(seed: Seed) -> int:
    """Reduce any seed, or none, to an integer."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, 0)


@saved("replicates")
@dataclass(frozen=True)
class Replicates:
    """What the replicates that succeeded returned, one in each row."""

    values: FloatArray
    succeeded: BoolArray  # for each replicate that was tried

    @property
    def n_failed(self) -> int:
        return int((~self.succeeded).sum())

    def covariance(self, n_params: int) -> FloatArray:
        """Give the covariance of the leading values, or NaN if there are too few replicates."""
        if len(self.values) < 2:
            return np.full((n_params, n_params), np.nan)
        centred = self.values[:, :n_params] - self.values[:, :n_params].mean(axis=0)
        return centred.T @ centred / (len(centred) - 1)


@dataclass(frozen=True)
class WeightedRefit:
    """One replicate of the weighted bootstrap."""

    estimate: Estimate
    units: Units

    def __call__(self, rng: np.random.Generator) -> FloatArray | None:
        return self.estimate.replicate(self.units.draw(rng))


def progress_bar(total: int, label: str, progress: bool | None) -> "tqdm":
    """Make a bar. Unless asked for, it appears only for long work that someone is watching."""
    from tqdm.auto import tqdm

    return tqdm(
        total=total,
        desc=label,
        disable=not (is_watched() if progress is None else progress),
        delay=QUIET_SECONDS if progress is None else 0,
        leave=False,
    )


def run_replicates(task: Task, plan: Resampling) -> Replicates:
    """Call `task` once for each replicate. It returns None, or raises, if the replicate fails."""
    results: list[FloatArray | None] = []
    with progress_bar(plan.n_boot, "Bootstrap", plan.progress) as bar:
        for batch in _batches(task, plan):
            results += batch
            bar.update(len(batch))
    good = [one for one in results if one is not None]
    succeeded = np.array([one is not None for one in results], dtype=bool)
    return Replicates(np.array(good) if good else np.empty((0, 0)), succeeded)


def _batches(task: Task, plan: Resampling) -> Iterator[list[FloatArray | None]]:
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import get_active_backend

    # A backend that the user has chosen, such as a cluster, is meant to be used.
    backend = get_active_backend()[0]
    chosen = type(backend).__name__ == "DaskDistributedBackend"
    n_jobs = -1 if chosen and plan.n_jobs in (1, None) else plan.n_jobs
    workers = effective_n_jobs(n_jobs)
    if workers == 1 and not chosen:
        yield from ([one] for one in _each(task, plan, range(plan.n_boot)))
        return
    start, every = time.perf_counter(), range(plan.n_boot)
    yield _run_batch(task, plan, every[:1])
    rest, share = every[1:], (time.perf_counter() - start) * plan.n_boot / workers
    count = workers * min(max(int(share / BATCH_SECONDS), 1), MOST_BATCHES)
    size = max(1, -(-len(rest) // count))
    batches = (rest[at : at + size] for at in range(0, len(rest), size))
    form = "generator" if getattr(backend, "supports_return_generator", False) else "list"
    parallel = Parallel(n_jobs, return_as=form, batch_size=1, max_nbytes=None)
    with one_blas_thread():  # so that workers in threads do not set and restore it in turns
        yield from parallel(delayed(_run_batch)(task, plan, batch) for batch in batches)


def _run_batch(task: Task, plan: Resampling, batch: range) -> list[FloatArray | None]:
    return list(_each(task, plan, batch))


def _each(task: Task, plan: Resampling, batch: range) -> Iterator[FloatArray | None]:
    with one_blas_thread():
        for replicate in batch:
            yield attempt(task, plan.generator(replicate))


def attempt(refit: Callable[[Given], FloatArray | None], given: Given) -> FloatArray | None:
    """Call a refit, and give None if it has no solution."""
    try:
        return refit(given)
    except (np.linalg.LinAlgError, UnidentifiedError):
        return None
