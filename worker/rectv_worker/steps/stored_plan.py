"""A plan on disk, beside the draft and the checkpoints that were made from it."""

import logging
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pydantic import TypeAdapter

from rectv_core.common.errors import RectvError
from rectv_core.common.files import atomic_write
from rectv_core.devices.solver import Solver
from rectv_core.numerics.stopping import History
from rectv_core.pipeline.checkpoints import Checkpoint
from rectv_core.pipeline.steps import lay_out_result
from rectv_core.planning.plan import Plan
from rectv_core.results.draft import Draft
from rectv_jobs.home import DRAFT
from rectv_jobs.store.durable import rewrite, sync_folder
from rectv_worker.attempt import Attempt
from rectv_worker.steps.scan_identity import ScanIdentity

log = logging.getLogger(__name__)

_WORK_FOR_EACH_SAVE = 20  # so that checkpoints take at most a twentieth of the time
_LIKELY_BYTES_A_SECOND = 1e9  # until a save has been timed


@dataclass(frozen=True)
class StoredPlan:
    folder: Path
    plan: Plan
    scan: ScanIdentity

    @classmethod
    def create(cls, attempt: Attempt, plan: Plan, scan: ScanIdentity) -> "StoredPlan":
        draft = attempt.scratch / "plan"
        folder = attempt.job_folder.work / f"plan-{attempt.claim.token}"
        draft.mkdir()
        rewrite(draft / "plan.json", plan.to_json().decode())
        rewrite(draft / "scan.json", TypeAdapter(ScanIdentity).dump_json(scan).decode())
        attempt.commit(draft, folder)
        return cls(folder, plan, scan)

    @classmethod
    def load(cls, folder: Path) -> "StoredPlan":
        try:
            scan = TypeAdapter(ScanIdentity).validate_json((folder / "scan.json").read_bytes())
            return cls(folder, Plan.from_json((folder / "plan.json").read_bytes()), scan)
        except (FileNotFoundError, ValueError) as error:
            raise RectvError(
                "The job's plan was removed from the home, or made by another version of rectv. "
                "Submit the job again."
            ) from error

    @classmethod
    def find(cls, attempt: Attempt, scan: ScanIdentity) -> "StoredPlan | None":
        """The plan of an earlier attempt on a scan with these contents, if there is one.

        With it the parts that were solved are kept, even if Redis has lost its data.
        """
        for folder in sorted(attempt.job_folder.work.glob("plan-*")):
            with suppress(RectvError):
                if (stored := cls.load(folder)).scan.contents == scan.contents:
                    return stored
        return None

    def part_at(self, step: int) -> int:
        """The number of the part that a job's `step` solves.

        Those with the middle slice come first, since that is the slice that previews show.
        """
        parts, middle = self.plan.parts, self.plan.problem.slices // 2
        order = sorted(range(len(parts)), key=lambda number: middle not in parts[number].slab.kept)
        return order[step - 1]

    def draft(self, attempt: Attempt) -> Draft:
        """The result, laid out by the first step that asks for it."""
        draft = Draft(self.folder / DRAFT)
        if not draft.folder.exists():
            new = Draft(attempt.scratch / DRAFT)
            new.folder.mkdir()
            with atomic_write(new.file) as file:
                new.keep_layout(lay_out_result(file, self.plan))
            sync_folder(new.folder)
            try:
                attempt.commit(new.folder, draft.folder)
            except OSError:
                if not draft.folder.exists():  # or else another step was first
                    raise
        return draft

    def part_file(self, number: int) -> Path:
        """Where version 0.1 put a solved part."""
        return self.folder / f"part-{number}.h5"

    def checkpoint_file(self, number: int) -> Path:
        return self.folder / f"checkpoint-{number}.h5"


class AdaptiveCheckpoint(Checkpoint):
    """Saves less often the longer that takes, and gives way when the disk is short of room."""

    def __init__(self, attempt: Attempt, path: Path, most_bytes: int) -> None:
        self._attempt, self._most_bytes = attempt, most_bytes
        self._least_seconds = attempt.service.settings.checkpoint_seconds
        super().__init__(path, self._least_seconds)
        self._schedule_next(most_bytes / _LIKELY_BYTES_A_SECOND)

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def save(self, solver: Solver, history: History) -> None:
        started, scratch = time.monotonic(), self._attempt.scratch
        if shutil.disk_usage(scratch).free > 2 * self._most_bytes:
            draft = Checkpoint(scratch / "checkpoint.h5", 0)
            draft.save(solver, history)
            draft.path.replace(self.path)
        else:
            log.warning("job %s: no room for a checkpoint", self._attempt.claim.job_id)
        self._schedule_next(time.monotonic() - started)

    def _schedule_next(self, save_seconds: float) -> None:
        self._next = time.monotonic() + max(self._least_seconds, _WORK_FOR_EACH_SAVE * save_seconds)
