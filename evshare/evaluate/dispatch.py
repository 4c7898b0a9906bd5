"""Gets jobs done: reuses saved runs, spreads the others, and saves each as it ends."""

from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from evshare.data import Scenario
from evshare.errors import check_whole, note
from evshare.evaluate.playing.job import Job
from evshare.evaluate.processes import Workers, sweep
from evshare.evaluate.progress import progress_bar
from evshare.evaluate.saving.resuming import RunStore
from evshare.evaluate.scoring.run import Failure, Run

TRAJECTORY_BYTES = 256 << 20  # past this, only the trajectories of the first episode stay in memory


@dataclass(frozen=True)
class Runner:
    """Where work is done and kept. None of this changes a result."""

    processes: int = 1
    scheduler: str | None = None
    folder: Path | None = None
    resume: bool = True
    progress: bool = False
    workers: Workers = field(default_factory=Workers, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        check_whole("jobs", self.processes, 1)

    def run(self, scenario: Scenario, jobs: list[Job], title: str = "") -> list[Run | Failure]:
        """The outcome of each job, in order."""
        store = RunStore(self.folder, scenario, jobs) if self.folder else None
        ended: dict[int, Run | Failure] = {
            k: run for k in range(len(jobs)) if store and self.resume and (run := store.find(k))
        }
        waiting = {k: job for k, job in enumerate(jobs) if k not in ended}
        held_bytes, edited = 0, set[str]()
        with (
            progress_bar(title, len(ended), len(jobs), self.progress) as bar,
            closing(sweep(scenario, waiting, self.processes, self.scheduler, self.workers)) as finished,
        ):
            for k, (outcome, sources, edited_there) in finished:
                edited.update(edited_there)
                ended[k] = outcome
                if isinstance(outcome, Run):
                    if store:
                        store.keep(k, outcome, sources)
                    if outcome.played:
                        held_bytes += sum(array.nbytes for array in outcome.played._asdict().values())
                    is_first = (outcome.episode, outcome.seed) == (jobs[0].episode, jobs[0].seed)
                    if held_bytes > TRAJECTORY_BYTES and (store or not is_first):
                        outcome.played = None
                bar.update()
        if edited:
            note(
                f"{', '.join(sorted(edited)[:5])} changed after being imported, so these runs used the code from "
                "before. Restart Python, and any Dask workers, to run the new code."
            )
        return [ended[k] for k in range(len(jobs))]
