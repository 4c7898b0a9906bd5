"""`compare`: every policy on the same episodes."""

import os
import warnings
from contextlib import closing
from pathlib import Path

from tqdm import tqdm

from evshare.data import ScenarioLike, load_scenario
from evshare.envs.simulator import SHARING_MODES
from evshare.errors import EvshareError, check_choice, check_whole
from evshare.evaluate.comparison import Comparison
from evshare.evaluate.request import Numbers, Policies, chosen_episodes, labelled_policies, whole_numbers
from evshare.evaluate.runs import Failure, Run, Task
from evshare.evaluate.storage import check_results_folder, save_results
from evshare.evaluate.store import RunStore
from evshare.evaluate.sweep import Finished, sweep

TRAJECTORY_BYTES = 256 << 20  # past this, only the trajectories of the first episode stay in memory


class PolicyFailedWarning(UserWarning):
    """A policy raised an error, and is left out of a comparison."""


def compare(
    scenario: ScenarioLike = "paper",
    policies: Policies = None,
    episodes: Numbers | None = None,
    *,
    stations: int | None = None,
    seeds: Numbers = 0,
    sharing: str = "links",
    jobs: int = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = True,
    progress: bool = False,
) -> Comparison:
    """Run policies on a scenario, and audit what they did.

    `policies` holds names such as "mpc:horizon=12", policy objects, or functions from an environment to a
    policy; a dict labels them. The default is the paper's five. `episodes` is "test", "train", "all" or
    numbers; the default is the first test episode. `jobs` spreads the runs over local processes, and
    `scheduler` over a Dask cluster. With `out`, each run is saved there as it ends, and unless `resume` is
    off, runs already there with the same data, settings and code are not repeated.
    A policy that fails is left out and named in `failures`; if all fail, that is an error.
    """
    labelled, seed_list = labelled_policies(policies), whole_numbers("seeds", seeds)
    check_choice("sharing", sharing, SHARING_MODES)
    check_whole("jobs", jobs, 1)
    loaded = load_scenario(scenario, stations)
    numbers, notes = chosen_episodes(loaded, episodes)
    folder = None if out is None else Path(out)
    if folder:
        check_results_folder(folder)
    tasks = [
        Task(label, policy, episode, seed, sharing)
        for label, policy in labelled.items()
        for episode in numbers
        for seed in seed_list
    ]
    store = RunStore(folder, loaded, tasks) if folder else None
    saved = {k: run for k in range(len(tasks)) if store and resume and (run := store.find(k))}
    waiting = {k: task for k, task in enumerate(tasks) if k not in saved}
    ended = _collect(sweep(loaded, waiting, jobs, scheduler), tasks, saved, store, progress)

    failures: dict[str, str] = {}
    for task, outcome in zip(tasks, ended, strict=True):
        if isinstance(outcome, Failure):
            failures.setdefault(task.label, f"in episode {task.episode}: {outcome.message}")
    messages = [f"{label} failed {why}" for label, why in failures.items()]
    if len(failures) == len(labelled):
        raise EvshareError("\n".join(messages))
    for message in messages:
        warnings.warn(message, PolicyFailedWarning, stacklevel=2)
    runs = [run for run in ended if isinstance(run, Run) and run.label not in failures]
    result = Comparison(loaded, numbers, seed_list, sharing, runs, failures, [*loaded.notes, *notes])
    if folder:
        save_results(result, folder)
    return result


def _collect(
    finished: Finished, tasks: list[Task], saved: dict[int, Run], store: RunStore | None, progress: bool
) -> list[Run | Failure]:
    ended: dict[int, Run | Failure] = dict(saved)
    held_bytes = 0
    bar = tqdm(
        total=len(tasks), initial=len(saved), unit="run", leave=False, disable=None if progress else True
    )
    with bar, closing(finished):
        for k, outcome in finished:
            ended[k] = outcome
            if isinstance(outcome, Run):
                if store:
                    store.keep(k, outcome)
                held_bytes += sum(array.nbytes for array in outcome.trajectory())
                is_first = (outcome.episode, outcome.seed) == (tasks[0].episode, tasks[0].seed)
                if held_bytes > TRAJECTORY_BYTES and (store or not is_first):
                    outcome.played = None
            bar.update()
    return [ended[k] for k in range(len(tasks))]
