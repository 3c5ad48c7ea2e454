"""The folder that the API and the workers share."""

import hashlib
import secrets
import shutil
import stat
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile

from rectv_core.common.errors import RectvError
from rectv_jobs.store.durable import write_once

HEADROOM = 1_000_000  # bytes that results leave free, for the records of jobs
DRAFT = "draft"  # the folder, beside a plan, of the result that is being written


@dataclass(frozen=True)
class JobFolder:
    """An attempt writes in a folder of its own, and moves out what it has finished. The next
    attempt begins by removing that folder, so a stale one has nothing left to move."""

    path: Path

    @property
    def result(self) -> Path:
        return self.path / "result.h5"

    @property
    def preview(self) -> Path:
        return self.path / "preview.npz"

    @property
    def work(self) -> Path:
        return self.path / "work"

    def draft(self) -> Path | None:
        """That of the latest plan, if the job has one."""
        drafts = self.work.glob(f"plan-*/{DRAFT}")
        return max(drafts, key=lambda folder: folder.parent.stat().st_mtime, default=None)

    def attempt(self, token: str) -> Path:
        return self.work / f"attempt-{token}"

    def discard_attempt(self, token: str) -> None:
        shutil.rmtree(self.attempt(token), ignore_errors=True)

    def tidy(self, keep_result: bool) -> None:
        """Leave only what a job that has ended can show."""
        shutil.rmtree(self.work, ignore_errors=True)
        if not keep_result:
            self.result.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()

    def discard(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)


@dataclass(frozen=True)
class Home:
    path: Path

    @property
    def scans(self) -> Path:
        """Scans that the service made itself. They may be read whatever the data roots."""
        return self.path / "scans"

    @property
    def records(self) -> Path:
        return self.path / "records"

    @property
    def broker(self) -> Path:
        return self.path / "broker"

    @property
    def presets(self) -> Path:
        return self.path / "presets"

    @property
    def tenants(self) -> Path:
        return self.path / "tenants"

    @property
    def throughput(self) -> Path:
        return self.path / "throughput.json"

    @property
    def key_file(self) -> Path:
        return self.path / "api-key"

    def job(self, job_id: str) -> JobFolder:
        return JobFolder(self.path / "jobs" / job_id)

    def create(self) -> None:
        try:
            self.scans.mkdir(parents=True, exist_ok=True)
            for name in ("jobs", "presets", "records", "sessions", "tenants", "uploads"):
                _make_private(self.path / name)
            NamedTemporaryFile(dir=self.path / "jobs").close()
            write_once(self.path / "id", secrets.token_hex(6))
        except OSError as error:
            raise RectvError(
                f"Cannot use {self.path} as the home: {error.strerror}. "
                "Name a writable folder with --home."
            ) from error

    def identity(self) -> str:
        """Names this home's keys in Redis, so that a process with another home takes no part.

        A copy of the home has the same `id`, but in another inode.
        """
        self.create()
        file = self.path / "id"
        return hashlib.sha256(b"%d %b" % (file.stat().st_ino, file.read_bytes())).hexdigest()[:12]

    def free_bytes(self) -> int:
        return shutil.disk_usage(self.path / "jobs").free

    def stored_key(self) -> str:
        """The operator's key: made at first use, and readable by its owner alone."""
        try:
            write_once(self.key_file, secrets.token_hex(24), 0o600)
            key = self.key_file.read_text("utf-8-sig", "replace").strip()
        except OSError as error:
            raise RectvError(
                f"Cannot keep a key in {self.key_file}: {error.strerror}. Set RECTV_API_KEY."
            ) from error
        if not key:
            raise RectvError(f"{self.key_file} is empty. Delete it to have a new key made.")
        return key


def _make_private(folder: Path) -> None:
    """Closed to other accounts, but for a group that has been given the right to write."""
    folder.mkdir(0o770, exist_ok=True)
    mode = stat.S_IMODE(folder.stat().st_mode)
    closed = stat.S_IRWXO | (0 if mode & stat.S_IWGRP else stat.S_IRWXG)
    if mode & closed:
        with suppress(OSError):  # it is another account's, or its file system has no modes
            folder.chmod(mode & ~closed)
