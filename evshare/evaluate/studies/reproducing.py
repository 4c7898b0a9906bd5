"""`reproduce`: runs the studies, keeps what they found, and writes their page."""

import json
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from evshare.data import ScenarioLike, load_scenario
from evshare.envs import System
from evshare.errors import EvshareError, check_choice, note
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.report.page import Section, write_page
from evshare.evaluate.report.style import drawing
from evshare.evaluate.request import Numbers, chosen_episodes
from evshare.evaluate.saving.resuming import code_digest
from evshare.evaluate.scoring.text import counted, heading
from evshare.evaluate.studies import convergence, costs, feasibility, interests, sharing, weight
from evshare.evaluate.studies.lab import Claim, Finding, Lab
from evshare.evaluate.studies.scenarios import check_paper_stations
from evshare.evaluate.studies.stored_form import Studies
from evshare.files import claim_folder, locked, read_json, set_aside, write_text
from evshare.policies.lyapunov import check_assumption_a1

KIND, FORMAT = "studies", 1
RECORD, PAGE, FILES = WRITTEN = "studies.json", "studies.html", "studies"
VERDICTS = {True: "yes", False: "NO", None: "n/a"}

STUDIES: dict[str, tuple[str, Callable[[Lab, Finding], None]]] = {
    "costs": ("Five controllers", costs.costs),
    "batteries": ("Battery feasibility", feasibility.batteries),
    "shedding": ("Shedding ratios", feasibility.shedding),
    "v-sweep": ("The weight V", weight.v_sweep),
    "sharing": ("Sharing", sharing.sharing),
    "bills": ("Who gains", sharing.bills),
    "interests": ("Stations with interests of their own", interests.interests),
    "convergence": ("ADMM convergence", convergence.convergence),
    "truncation": ("Truncated against converged", convergence.truncation),
    "scaling": ("From 3 to 100 stations", convergence.scaling),
    "proposition-2": ("Proposition 2", weight.proposition_2),
}


@dataclass(eq=False, repr=False)
class Reproduction:
    """The studies in a folder: those just run, and earlier ones of the same setting."""

    findings: dict[str, Finding]
    page: Path

    @property
    def claims(self) -> pd.DataFrame:
        """One row per claim: its study, the paper's evidence, ours, and whether it held."""
        rows = [(name, *claim) for name, found in self.findings.items() for claim in found.claims]
        return pd.DataFrame(rows, columns=["study", *Claim._fields], dtype=object)

    @property
    def failures(self) -> dict[str, str]:
        return {name: found.failure for name, found in self.findings.items() if found.failure}

    def tally(self) -> str:
        held = [claim.held for found in self.findings.values() for claim in found.claims]
        kept, failed = held.count(True), held.count(False)
        words = f"Of {counted(len(held), 'claim')} of the paper, {kept} held here and {failed} did not."
        return words + f" This scenario cannot show the other {held.count(None)}." * (None in held)

    def __repr__(self) -> str:
        lines = []
        for found in self.findings.values():
            lines += [found.title, *[f"  FAILED: {found.failure}"] * bool(found.failure)]
            for claim, paper, ours, held in found.claims:
                lines += [
                    f"  {VERDICTS[held]:<3} {claim}",
                    f"        paper: {paper}",
                    f"        ours:  {ours}",
                ]
        return "\n".join([*lines, "", self.tally()])


def reproduce(
    out: str | os.PathLike[str],
    scenario: ScenarioLike = "paper",
    studies: str | Iterable[str] | None = None,
    episodes: Numbers | None = None,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    resume: bool = True,
    progress: bool = False,
) -> Reproduction:
    """Run the paper's experiments, or the named ones of `STUDIES`, and write their page and figures to `out`.

    The other arguments are those of `compare`. A study that fails is named in `failures`, and the rest go on.
    """
    names = list(dict.fromkeys([studies] if isinstance(studies, str) else studies or STUDIES))
    for name in names:
        check_choice("study", name, STUDIES)
    folder, loaded = Path(out), load_scenario(scenario)
    if names != ["interests"]:  # which takes any stations
        check_paper_stations(loaded)
    check_assumption_a1(System.of(loaded))  # every study runs the Lyapunov controller
    numbers, notes = chosen_episodes(loaded, episodes)
    lab = Lab(loaded, numbers, Runner(jobs, scheduler, folder, resume, progress))
    setting = {
        "scenario": loaded.name,
        "fingerprint": loaded.fingerprint,
        "episodes": numbers,
        "code": code_digest(),
    }
    with locked(folder, KIND, wait=False), lab.runner.workers:
        findings = _earlier_findings(folder, setting)
        _save(folder, setting, findings)
        with tqdm(names, unit="study", leave=False, disable=None if progress else True) as bar:
            for name in bar:
                bar.set_description(name)
                findings[name] = _run(name, lab, folder)
                _save(folder, setting, findings)
        done = Reproduction({name: findings[name] for name in STUDIES if name in findings}, folder / PAGE)
        _write_page(done, heading(loaded, numbers), [*loaded.notes, *notes])
    return done


def _run(name: str, lab: Lab, folder: Path) -> Finding:
    title, study = STUDIES[name]
    found = Finding(title, folder / FILES)
    try:
        with drawing():
            study(lab, found)
    except EvshareError as error:
        found.failure = str(error)
    return found


def _earlier_findings(folder: Path, setting: dict[str, Any]) -> dict[str, Finding]:
    saved = claim_folder(folder, WRITTEN, KIND, FORMAT)
    if saved is None:
        return {}
    if saved.get("setting") != setting:
        set_aside(folder, WRITTEN)
        return {}
    try:
        findings = load_studies(folder).findings
    except EvshareError:
        note(
            f"{folder / RECORD} was damaged. It is in {set_aside(folder, WRITTEN)}, with its page and figures."
        )
        return {}
    return {name: found for name, found in findings.items() if found.is_whole()}


def load_studies(folder: str | os.PathLike[str]) -> Reproduction:
    """What `reproduce` wrote to a folder."""
    path, findings = Path(folder), {}
    if not (path / RECORD).is_file():
        raise EvshareError(f"{path} holds no {RECORD}. Give a folder written by `evshare reproduce`.")
    saved = Studies.of(read_json(path / RECORD, KIND, FORMAT), path / RECORD, "Run the studies again.")
    for name, each in saved.model_dump()["studies"].items():
        claims = [Claim(**claim) for claim in each["claims"]]
        findings[name] = Finding(each["title"], path / FILES, each["blocks"], claims, each["failure"])
    return Reproduction(findings, path / PAGE)


def _save(folder: Path, setting: dict[str, Any], findings: dict[str, Finding]) -> None:
    studies = {}
    for name, found in findings.items():
        claims = [claim._asdict() for claim in found.claims]
        studies[name] = {
            "title": found.title,
            "failure": found.failure,
            "claims": claims,
            "blocks": found.blocks,
        }
    document = {"kind": KIND, "format": FORMAT, "setting": setting, "studies": studies}
    write_text(folder / RECORD, json.dumps(document, indent=1))


def _add_claims(section: Section, claims: list[Claim], caption: str) -> None:
    rows = [[claim, VERDICTS[held], paper, ours] for claim, paper, ours, held in claims]
    if rows:
        section.table([["claim", "held", "the paper", "ours"], *rows], caption, 4, prose=True, folded=False)


def _write_page(done: Reproduction, subtitle: str, notes: list[str]) -> None:
    sections = [top := Section("Summary", done.page.with_name(FILES))]
    top.text(done.tally(), "lead")
    top.text(
        "Each verdict is computed from the runs below. The paper's data is not published, so a claim that fails here "
        "may well be true of its week. B1 is greedy, B2 greedy-sharing, B3 mpc, B4 offline, and the proposed "
        "controller is lyapunov-admm. Like the paper, a default run judges by one week; --episodes test takes all."
    )
    if notes:
        top.text(" ".join(notes), "small")
    failed = [claim for found in done.findings.values() for claim in found.claims if claim.held is False]
    _add_claims(top, failed, "The claims that did not hold.")
    for found in done.findings.values():
        sections.append(section := Section(found.title, found.figures))
        if found.failure:
            for each in (top, section):
                each.text(f"{found.title}: the study could not finish. {found.failure}", "warning")
        _add_claims(section, found.claims, "")
        section.blocks += found.blocks
    write_page(done.page, "The paper's studies, rerun", subtitle, sections)
