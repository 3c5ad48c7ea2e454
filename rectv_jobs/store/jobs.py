"""The jobs as Redis holds them: indexed, and as they stand this moment."""

import json
import math
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

from rectv_jobs.errors import UnknownJobError
from rectv_jobs.fleet import TOTALS, Fleet, Statistics
from rectv_jobs.job import ENDED, LIVE, Job, JobPage, Status
from rectv_jobs.store.records import Record, decode_path, encode_path
from rectv_jobs.store.script import Script
from rectv_jobs.store.selection import Scope, Selection, scopes_of

_RANKS = {"high": 0, "normal": 10**14, "low": 2 * 10**14}  # beyond any serial number
_LONGEST_LISTED = 100  # entries of any array, in a list of jobs


@dataclass(frozen=True)
class Reservation:
    id: str
    fingerprint: str
    serial: str
    created: str
    status: Status | None  # None until the job is admitted


class JobStore:
    def __init__(self, run: Script) -> None:
        self._run = run

    def time(self) -> float:
        """Redis's clock: the only one used, as those of the hosts may disagree."""
        return float(self._run("time"))

    def recall(self, request: str) -> Reservation | None:
        reply = self._run("recall", request)
        return reply and Reservation(*reply)

    def reserve(
        self, job_id: str, submitter: str, request: str, fingerprint: str, most_queued: int | None
    ) -> Reservation | None:
        """A new reservation, or the one that `request` already has, or None if over the limit."""
        most = "" if most_queued is None else most_queued
        reply = self._run("reserve", job_id, submitter, request, fingerprint, most)
        return reply and Reservation(*reply)

    def admit(self, record: Record) -> Literal["new", "known", "deleted"]:
        job = record.job
        facts = {
            "record": record.model_dump_json(),
            "brief": _brief(job),
            "owner": job.owner,
            "scopes": " ".join(scopes_of(record)),
            "serial": record.serial,
            "order": _RANKS[job.priority] + record.serial,
            "lane": record.lane,
            "request": record.request,
            "fingerprint": record.fingerprint,
            "scan": encode_path(record.scan),
            "search": f"{job.id}\n{job.name or ''}\n{job.scan}".casefold(),
            "finished": job.finished.timestamp() if job.finished else "",
            # Trials say nothing of how long the queue will take.
            "typical": int(job.result is not None and job.priority != "high"),
            "seconds": job.result.seconds if job.result else 0,
        }
        return self._run(
            "admit",
            job.id,
            job.status,
            int(bool(job.warnings)),
            job.result.bytes if job.result else 0,
            int(bool(record.wait_for_scan)),
            int(job.callback is not None and job.callback.status == "pending"),
            *(str(word) for fact in facts.items() for word in fact),
        )

    def record(self, job_id: str) -> Record:
        if not (view := self._run("get", job_id)):
            raise UnknownJobError(job_id)
        return _record(view)

    def page(self, selection: Selection, limit: int, cursor: str | None) -> JobPage:
        statuses = set(selection.statuses or LIVE + ENDED)
        end = _serial(selection.until) if selection.until else 10**18
        asked = {
            "scopes": selection.scope.names,
            "owner": selection.owner or "",
            "warned": [0, 1] if selection.warnings is None else [int(selection.warnings)],
            "statuses": dict.fromkeys(statuses, True),
            "text": (selection.text or "").casefold(),
            # As text, since Lua would round them when it passes them on.
            "first": str(_serial(selection.since) if selection.since else 0),
            "last": str(end),
            "before": str(min(end, int(cursor or end))),
        }
        numbers, last, lines = self._run("list", json.dumps(asked), limit, *LIVE, *ENDED)
        counts = dict(zip(LIVE + ENDED, numbers, strict=True))
        return JobPage(
            jobs=[_listed(line) for line in lines.split("\n") if line],
            total=sum(counts[status] for status in statuses),
            counts=counts,
            next_cursor=last and str(last),
        )

    def owners(self, scope: Scope) -> list[str]:
        return sorted(set(self._run("owners", *scope.names)))

    def cancel(self, job_id: str) -> None:
        if not self._run("cancel", job_id):
            raise UnknownJobError(job_id)

    def delete(self, job_id: str) -> None:
        if not self._run("delete", job_id):
            raise UnknownJobError(job_id)

    def ending(self, job_id: str) -> Record | Literal["deleted"] | None:
        """What the disk should hold of a job that is over. None while it is not."""
        reply = self._run("ending", job_id)
        if not isinstance(reply, list):
            return reply
        record, verdict, finished = _record(reply[0]), json.loads(reply[1]), float(reply[2])
        return record.with_job(verdict | {"finished": finished}) if verdict else record

    def scans_in_use(self) -> list[Path]:
        return [decode_path(scan) for scan in self._run("scans_in_use")]

    def stored_bytes(self, owner: str) -> int:
        return int(self._run("stored_bytes", owner) or 0)

    def statistics(self, fleet: Fleet, free_bytes: int) -> Statistics:
        jobs, sizes, totals = self._run("statistics", *LIVE, *ENDED)
        counted = dict(zip(totals[::2], map(float, totals[1::2]), strict=True))
        return Statistics(
            jobs=dict(zip(LIVE + ENDED, jobs, strict=True)),
            stored_bytes=sum(map(int, sizes)),
            fleet=fleet,
            free_bytes=free_bytes,
            totals=dict.fromkeys(TOTALS, 0.0) | counted,
        )


def _serial(moment: datetime) -> int:
    """Serial numbers are the milliseconds at which jobs were made."""
    return math.floor(1000 * moment.timestamp())


def _record(view: str) -> Record:
    document, changes, notice = json.loads(view)
    document["job"] |= changes | notice
    return Record.parse(document)


@lru_cache(maxsize=4096)  # most of a list is the same at every poll
def _listed(view: str) -> Job:
    brief, changes, notice = json.loads(view)
    return Job.model_validate(brief | changes | notice)


def _brief(job: Job) -> str:
    """The job without its long arrays, so that a list costs the same whatever is in it."""
    fields = job.model_dump(mode="json")
    return json.dumps(_shortened(fields) | {"metadata": fields["metadata"]})  # which has a limit


def _shortened(fields: dict[str, Any]) -> dict[str, Any]:
    return {
        name: _shortened(value) if isinstance(value, dict) else value
        for name, value in fields.items()
        if not (isinstance(value, list) and len(value) > _LONGEST_LISTED)
    }
