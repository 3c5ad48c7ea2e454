"""One of a worker's slots: it runs the most urgent step, and the next, until none is left.

While it solves one part of a job, it reads the next and writes the last, each under its own lease.
"""

import errno
import logging
import os
import secrets
import shutil
import threading
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial

from rectv_core.common.errors import NoRoomError, OutsideRootsError, RectvError, ScanError
from rectv_core.common.progress import Pause
from rectv_core.common.resources import size_in_words
from rectv_core.devices.select import release_gpus
from rectv_jobs.errors import BrokerError
from rectv_jobs.fleet import Worker
from rectv_jobs.home import HEADROOM
from rectv_jobs.service import JobService
from rectv_jobs.store.schedule import Claim
from rectv_worker.attempt import Attempt
from rectv_worker.lease import StaleClaimError, insist
from rectv_worker.turns import Turns
from rectv_worker.watchdog import Watchdog

log = logging.getLogger(__name__)

_MOST_IN_HAND = 3  # parts: one is read, one solved and one written
_NO_ROOM = os.strerror(errno.ENOSPC), os.strerror(errno.EDQUOT)


class Slot:
    def __init__(
        self, service: JobService, worker: Worker, watchdog: Watchdog | None = None
    ) -> None:
        self._service, self._worker, self._watchdog = service, worker, watchdog
        self.leaving = threading.Event()
        self.sound = True  # an error on a GPU may spoil all later work in the same process

    def work(self) -> None:
        with suppress(BrokerError):  # only when leaving: then the lease runs out instead
            while self.sound and not self.leaving.is_set() and (claim := self._claim()):
                with suppress(BrokerError):
                    self._service.wake_workers()  # the step before may have readied many
                self._run_in_line(claim)
                if self.sound:
                    release_gpus()

    def run(self, claim: Claim, turns: Turns | None = None) -> None:
        attempt = Attempt(self._service, claim, self.leaving, self._watchdog, turns)
        started = time.monotonic()
        name = f"job {claim.job_id}: step {claim.step}"
        log.info("%s started on %s", name, self._worker.name)
        try:
            with attempt.lease:
                outcome = self._try(attempt)
        except StaleClaimError:
            outcome = "stopped, as it is no longer wanted,"
        finally:
            attempt.turns.end()
            attempt.discard()
        log.info("%s %s after %.1f s", name, outcome, time.monotonic() - started)
        with suppress(BrokerError):  # then a sweep does it
            self._service.ledger.settle(claim.job_id)

    def _run_in_line(self, first: Claim) -> None:
        """Run a step, and the parts of its job that can follow it with no gap."""
        followers: deque[Future[None]] = deque()

        def call_next(last: Claim, before: Turns) -> None:
            if claim := self._claim_after(last):
                turns = Turns(before, partial(call_next, claim), partial(self._gives_way, claim))
                followers.append(threads.submit(self.run, claim, turns))

        with ThreadPoolExecutor(_MOST_IN_HAND, "rectv-part") as threads:
            try:
                self.run(first, Turns(call_next=partial(call_next, first)))
            finally:
                while followers:
                    followers.popleft().result()

    def _claim_after(self, last: Claim) -> Claim | None:
        """The next part, unless an idle slot could start on it now."""
        with suppress(BrokerError):
            if not self.leaving.is_set() and self._spare_steps(last) > 0:
                return self._service.schedule.claim(secrets.token_hex(8), self._worker, last)
        return None

    def _gives_way(self, claim: Claim, waiting: bool) -> bool:
        """Whether a part that was read ahead should go to an idle slot, or after an urgent job."""
        with suppress(BrokerError):
            if waiting:
                return self._spare_steps(claim) < 0
            return self._service.schedule.outranked(claim, self._worker)
        return False

    def _spare_steps(self, claim: Claim) -> int:
        """How many more steps are ready than there are idle slots for."""
        fleet = self._service.workers()
        able = [w for w in fleet.workers if w.serves(claim.record.lane) and not w.starting]
        return fleet.queue.parts - sum(max(0, w.slots - w.busy) for w in able)

    def _claim(self) -> Claim | None:
        request = partial(self._service.schedule.claim, secrets.token_hex(8), self._worker)
        return insist(request, self.leaving)

    def _try(self, attempt: Attempt) -> str:
        claim, schedule = attempt.claim, self._service.schedule
        try:
            # Imported here, so that a broken installation fails the job and says why.
            from rectv_worker.steps.running import run_step

            attempt.prepare()
            run_step(attempt)
        except (StaleClaimError, BrokerError):
            raise
        except Pause:
            attempt.tell(partial(schedule.hand_back, claim))
            return "handed back"
        except Exception as error:
            attempt.discard()  # first, as the broker may need the room
            attempt.turns.wait_for_disk()  # so that the part before still counts
            if shortage := _shortage(attempt, error):
                attempt.tell(partial(schedule.await_room, claim, *shortage))
                return "set aside for lack of room"
            if claim.awaits_scan and _may_be_unfinished(error):
                attempt.tell(partial(schedule.postpone, claim, str(error)))
                return "postponed"
            attempt.tell(partial(schedule.fail, claim, cause_of(error)))
            if not isinstance(error, RectvError):
                log.exception("job %s: the error in full", claim.job_id)
                self.sound = self._worker.device == "cpu"
            return "failed"
        return "done"


def cause_of(error: Exception) -> str:
    """Why a job failed, for its owner."""
    if _lacked_room(error):
        return "The server's disk is full. Delete old jobs, or ask the operator to free some space."
    match error:
        case RectvError():
            return str(error)
        case MemoryError():
            return "The worker ran out of memory. Set a lower memory_limit, or take fewer rows."
        case OSError():
            return f"The worker could not read or write a file: {error}"
    return f"Unexpected {type(error).__name__}: {error}. The worker's log has the details."


def _shortage(attempt: Attempt, error: Exception) -> tuple[int, str] | None:
    """The bytes to wait for and the words for that, if more room is what the job needs."""
    if not (isinstance(error, NoRoomError) or _lacked_room(error)):
        return None
    needed = HEADROOM + max(attempt.bytes_to_write, getattr(error, "needed", 0))
    disk = shutil.disk_usage(attempt.service.home.records)
    # With room enough, the cause is something else, such as the account's quota.
    if needed > disk.total or (needed <= disk.free and not isinstance(error, NoRoomError)):
        return None
    return needed, (
        f"Waiting for room: this job needs {size_in_words(needed)} free on the server's disk. "
        "Delete old jobs, or ask the operator to free some space."
    )


def _lacked_room(error: BaseException | None) -> bool:
    """HDF5 gives the reason only in its words, and often fails again as it closes the file."""
    return error is not None and (
        any(words in str(error) for words in _NO_ROOM) or _lacked_room(error.__context__)
    )


def _may_be_unfinished(error: Exception) -> bool:
    return isinstance(error, ScanError) and not isinstance(error, OutsideRootsError)
