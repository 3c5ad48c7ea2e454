"""How long jobs will take on this service's workers."""

from contextlib import suppress

import anyio
from fastapi import HTTPException

from rectv_api.access.users import User
from rectv_api.context import Context
from rectv_core.common.errors import RectvError
from rectv_core.parameters import Parameters
from rectv_core.planning.budget import MemoryBudget
from rectv_core.planning.duration import Throughput
from rectv_core.planning.planner import rough_effort
from rectv_jobs.errors import BrokerError
from rectv_jobs.fleet import slot_memories
from rectv_jobs.job import Job
from rectv_jobs.store.records import queue_for


def budgets_for(api: Context, parameters: Parameters) -> list[MemoryBudget]:
    """Return the memory budgets of the slots that could take such a job, if any is known."""
    with suppress(BrokerError):
        memories = slot_memories(api.service.workers().workers, parameters.device)
        return [MemoryBudget(*each) for each in memories]
    return []


async def estimate_queued(api: Context, job: Job, user: User) -> None:
    """Give an estimate to a job that has to wait for a slot. Its plan will give a better one."""
    parameters = Parameters.model_validate(job.parameters)
    with suppress(RectvError, HTTPException, OSError):
        fleet = await anyio.to_thread.run_sync(api.service.workers)
        eligible = [
            worker for worker in fleet.workers if worker.serves(queue_for(parameters.device))
        ]
        all_busy = eligible and all(worker.busy >= worker.slots for worker in eligible)
        if job.sweep or job.ended or not (all_busy and fleet.queue.parts):
            return
        # One estimate at a time, so that the other readers stay free for requests.
        async with api.estimate_lock, api.readers.reserved():
            if api.stopping.is_set():
                return
            source = await api.file_pool.run(api.find_scan, job.scan, user)
            effort = await api.readers.read(rough_effort, source, parameters.without_reference())
        device = (
            "cuda" if parameters.device != "cpu" and any(w.gpu_bytes for w in eligible) else "cpu"
        )
        seconds, _ = await api.file_pool.run(
            Throughput(api.service.home.throughput).estimate, effort, device
        )
        await anyio.to_thread.run_sync(api.service.schedule.estimate, job.id, seconds, True)
