"""The folder that the API and the workers share."""

import secrets
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile

from rectv_core.common.errors import RectvError
from rectv_jobs.store.durable import write_once

_RESERVE_BYTES = 500_000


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
    def key_file(self) -> Path:
        return self.path / "api-key"

    def job(self, job_id: str) -> JobFolder:
        return JobFolder(self.path / "jobs" / job_id)

    def create(self) -> None:
        try:
            for folder in (self.scans, self.path / "jobs"):
                folder.mkdir(parents=True, exist_ok=True)
            self.records.mkdir(0o770, exist_ok=True)  # they hold the secrets of callbacks
            NamedTemporaryFile(dir=self.path / "jobs").close()
            write_once(self.path / "id", secrets.token_hex(6))
        except OSError as error:
            raise RectvError(
                f"Cannot use {self.path} as the home: {error.strerror}. "
                "Name a writable folder with --home."
            ) from error

    def identity(self) -> str:
        """Names this home's keys in Redis, so that a process with another home takes no part."""
        self.create()
        return (self.path / "id").read_text("ascii", "ignore").strip()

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

    def tend_reserve(self) -> None:
        """The embedded broker takes no change on a full disk, not even a job's failure for that
        cause. So a little room is held back, and given up when the rest is gone."""
        reserve = self.broker / "reserve"
        with suppress(OSError):
            free = shutil.disk_usage(self.broker).free
            if free < _RESERVE_BYTES / 10:
                reserve.unlink()
            elif free > 4 * _RESERVE_BYTES and not reserve.exists():
                reserve.write_bytes(secrets.token_bytes(_RESERVE_BYTES))  # zeros might take no room
