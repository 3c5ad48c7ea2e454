"""One attempt at one step: where it writes, and how what it writes comes to count."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from rectv_core.parameters import Parameters
from rectv_core.results.previews import Preview
from rectv_jobs.service import JobService
from rectv_jobs.store.durable import sync_folder
from rectv_jobs.store.schedule import Claim
from rectv_worker.lease import Lease, StaleClaimError, insist
from rectv_worker.turns import Turns
from rectv_worker.watchdog import Watchdog

T = TypeVar("T")


class Attempt:
    def __init__(
        self,
        service: JobService,
        claim: Claim,
        leaving: threading.Event,
        watchdog: Watchdog | None = None,
        turns: Turns | None = None,
    ) -> None:
        self.service, self.claim, self._leaving = service, claim, leaving
        self.turns = turns or Turns()
        self.lease = Lease(service.schedule, claim, leaving, watchdog)
        self.job_folder = service.home.job(claim.job_id)
        self.scratch = self.job_folder.attempt(claim.token)
        self.bytes_to_write = 0  # by this and the job's later steps, once that is known

    @property
    def parameters(self) -> Parameters:
        return Parameters.model_validate(self.claim.record.job.parameters)

    def prepare(self) -> None:
        """From here on no earlier attempt at this step can add to the job's files."""
        for token in self.claim.earlier:
            self.job_folder.discard_attempt(token)
        self.scratch.mkdir(parents=True, exist_ok=True)

    def keep(self, draft: Path, place: Path) -> None:
        """Move finished work out of `scratch`, if the claim still holds."""
        self.lease.confirm()
        draft.replace(place)
        sync_folder(place.parent)

    def show(self, preview: Preview) -> None:
        """Unlike `keep`, this never waits for the broker."""
        draft = self.scratch / "preview.npz"
        preview.save(draft)
        draft.replace(self.job_folder.preview)
        self.lease.announce(
            {"kind": preview.kind, "frames": len(preview.images), "row": float(preview.row)}
        )

    def ask(self, request: Callable[[], T]) -> T:
        return insist(request, self._leaving)

    def tell(self, outcome: Callable[[], bool]) -> None:
        """Record how the step ended."""
        self.lease.confirm()  # which announces the last preview
        if not self.ask(outcome):
            raise StaleClaimError

    def discard(self) -> None:
        self.job_folder.discard_attempt(self.claim.token)
