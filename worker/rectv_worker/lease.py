"""Keeping a claim alive while its job runs."""

import threading
from contextlib import suppress
from typing import Self

from rectv_core.progress import Progress
from rectv_jobs.errors import BrokerError
from rectv_jobs.store import Claim, JobStore

_BEAT_SECONDS = 0.2


class StaleClaimError(Exception):
    """The job was cancelled, deleted or given to another worker."""


class Lease:
    """Talks to the store on its own thread, so that neither a long step loses the lease nor a
    slow broker holds up the solver."""

    def __init__(self, store: JobStore, claim: Claim) -> None:
        self._store = store
        self._claim = claim
        self._progress = Progress("preparing", 0)
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._beat, name="lease", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._ended.set()
        self._thread.join()

    def report(self, progress: Progress) -> None:
        """The reconstruction's reporter: it ends the work once the claim is stale."""
        if self._ended.is_set():
            raise StaleClaimError
        self._progress = progress

    def _beat(self) -> None:
        while not self._ended.wait(_BEAT_SECONDS):
            with suppress(BrokerError):  # work goes on; the store decides whether it counts
                if not self._store.renew(self._claim, self._progress):
                    self._ended.set()
