"""What all of a running API's requests share, and finding the job or the scan that one names."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Event

import anyio
from starlette.exceptions import HTTPException

from rectv_api.access.links import Links
from rectv_api.access.users import User, Users
from rectv_api.presets import Presets
from rectv_api.scans.demo import DEMO, demo_file
from rectv_api.scans.readers import Readers
from rectv_api.scans.sources import Source, hide_home
from rectv_api.settings import ApiSettings
from rectv_api.thread_pools import ThreadPool
from rectv_api.uploads.quotas import Quotas
from rectv_api.uploads.store import SCHEME, Uploads
from rectv_core.common.errors import blaming_reference
from rectv_core.parameters import Parameters
from rectv_core.scans.roots import Location, MissingFileError, locate
from rectv_jobs.errors import UnknownJobError
from rectv_jobs.job import Job
from rectv_jobs.service import JobService


class Context:
    def __init__(self, settings: ApiSettings, service: JobService, stopping: Event) -> None:
        hide_home(service.home)
        self.settings = settings
        self.service = service
        self.stopping = stopping
        self.users = Users(settings)
        self.links = Links(service.home, self.users)
        self.uploads = Uploads(settings.home)
        self.presets = Presets(service.home.presets)
        self.quotas = Quotas(settings, service, self.uploads)
        self.readers = Readers(settings.inspect_seconds)
        self.estimate_lock = anyio.Lock()

        # Routes that are plain functions share FastAPI's threads, which polling alone can fill
        # when the broker is frozen. So each other kind of blocking work has a pool of its own.
        # The numbers are threads: more serve more requests at once, and hold more memory.
        self.auth_pool = ThreadPool(8)
        self.submit_pool = ThreadPool(64)
        self.file_pool = ThreadPool(8)  # folders and uploads, on what may be a slow network disk
        self.image_pool = ThreadPool(4)  # h5py has one lock, so more would only queue there
        self.export_pool = ThreadPool(2)
        self.measure_pool = ThreadPool(2)

    def job(self, job_id: str, user: User) -> Job:
        """Return a job that the user may see. Any other is refused as if it did not exist."""
        record = self.service.record(job_id)
        if not user.scope.holds(record):
            raise UnknownJobError(job_id)
        return record.job

    def find_scan(self, scan: str, user: User, awaited: bool = False) -> Source:
        """Resolve the demo, an upload or a path in the roots. If `awaited`, it may be absent."""
        if scan == DEMO:
            return Source.isolated(demo_file(self.service.home))
        if scan.startswith(SCHEME):
            upload = self.uploads.finished(scan, user)
            owner = self.users.by_name(upload.owner) or user
            admit = partial(self.quotas.admit_unpacking, owner, upload)
            return Source.isolated(self.uploads.scan_of(upload, admit))
        try:
            return Source(locate(scan, user.roots), user.roots)
        except MissingFileError:
            if not awaited:
                raise
            return Source(Path(scan), user.roots)  # if relative, it may appear under any root

    def find_source(self, scan: str, parameters: Parameters, user: User) -> Source:
        """Resolve a scan, and the reference that its parameters name."""
        source = self.find_scan(scan, user)
        return replace(source, reference=self.find_reference(parameters.reference, user))

    def find_reference(self, reference: str | None, user: User) -> Location | None:
        """Resolve a `reference` as a scan would be. It must be there already."""
        if reference is None:
            return None
        try:
            with blaming_reference():
                source = self.find_scan(reference, user)
        except HTTPException as error:
            raise HTTPException(error.status_code, f"reference: {error.detail}") from None
        return source.path, source.roots
