"""One attempt at a job, from its claim to its final state."""

import logging
import time
from collections.abc import Callable
from functools import partial

from rectv_core.errors import RectvError
from rectv_core.parameters import Parameters
from rectv_core.results import Summary
from rectv_core.scans.roots import locate
from rectv_jobs.errors import BrokerError
from rectv_jobs.home import Home
from rectv_jobs.job import Result
from rectv_jobs.store import Claim, JobStore
from rectv_worker.lease import Lease

log = logging.getLogger(__name__)


def run_attempt(store: JobStore, home: Home, claim: Claim) -> None:
    """Reconstruct and record the outcome. Files stay only if the store accepts the result."""
    job = claim.job
    log.info("job %s: attempt %d started", job.id, job.attempt)
    try:
        summary = _reconstruct(store, home, claim)
        result = Result.model_validate(
            summary.model_dump(mode="json")
            | {"bytes": home.result(job.id, job.attempt).stat().st_size}
        )
    except Exception as error:
        home.discard_attempt(job.id, job.attempt)
        if _insist(partial(store.fail, claim, cause := _cause(error))):
            home.discard_job(job.id)
            log.error("job %s: %s", job.id, cause, exc_info=not isinstance(error, RectvError))
            return
    else:
        if _insist(partial(store.succeed, claim, result, summary.warnings)):
            log.info("job %s: finished in %.1f s", job.id, summary.seconds)
            return
        home.discard_attempt(job.id, job.attempt)
    log.info("job %s: attempt %d stopped, as it is no longer wanted", job.id, job.attempt)


def _reconstruct(store: JobStore, home: Home, claim: Claim) -> Summary:
    # Imported here, so that a broken installation fails the job and says why.
    from rectv_core.pipeline import reconstruct_file

    job = claim.job
    with Lease(store, claim) as lease:
        for earlier in range(1, job.attempt):
            home.discard_attempt(job.id, earlier)
        output = home.result(job.id, job.attempt)
        output.parent.mkdir(parents=True)
        return reconstruct_file(
            locate(claim.path, claim.roots),
            output,
            Parameters.model_validate(job.parameters),
            roots=claim.roots,
            report=lease.report,
        )


def _cause(error: Exception) -> str:
    match error:
        case RectvError():
            return str(error)
        case MemoryError():
            return "The worker ran out of memory. Set a lower memory_limit, or take fewer rows."
        case OSError():
            return f"The worker could not read or write a file: {error}"
    return f"Unexpected {type(error).__name__}: {error}. The worker's log has the details."


def _insist(record: Callable[[], bool]) -> bool:
    """Wait out a broker's restart rather than drop hours of work."""
    while True:
        try:
            return record()
        except BrokerError as error:
            log.warning("%s", error)
            time.sleep(1)
