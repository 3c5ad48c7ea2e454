"""The parts of a running API."""

from threading import Event

import anyio

from rectv_api.access.links import Links
from rectv_api.access.users import User, Users
from rectv_api.presets import Presets
from rectv_api.scans.readers import Readers
from rectv_api.scans.sources import Sources, hide_home
from rectv_api.settings import ApiSettings
from rectv_api.thread_pools import ThreadPool
from rectv_api.uploads.quotas import Quotas
from rectv_api.uploads.store import Uploads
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
        self.sources = Sources(service.home, self.uploads, self.quotas, self.users)
        self.readers = Readers(settings.inspect_seconds)
        self.estimating = anyio.Lock()

        # Routes that are plain functions have FastAPI's threads, which polling alone can fill
        # when the broker is frozen.
        self.identifying = ThreadPool(8)
        self.submitting = ThreadPool(64)
        self.filing = ThreadPool(8)  # folders and uploads, on what may be a slow network disk
        self.imaging = ThreadPool(4)  # h5py has one lock, so more would only queue there
        self.exporting = ThreadPool(2)
        self.measuring = ThreadPool(2)

    def job(self, job_id: str, user: User) -> Job:
        """Another user's job is refused exactly as one that does not exist."""
        record = self.service.record(job_id)
        if not user.scope.holds(record):
            raise UnknownJobError(job_id)
        return record.job
