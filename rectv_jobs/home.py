"""The folder that the API and the workers share."""

import os
import secrets
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import NamedTemporaryFile

from rectv_core.errors import RectvError


@dataclass(frozen=True)
class Home:
    path: Path

    @property
    def scans(self) -> Path:
        """Scans that the service made itself. They may be read whatever the data roots."""
        return self.path / "scans"

    @property
    def broker(self) -> Path:
        return self.path / "broker"

    @property
    def key_file(self) -> Path:
        return self.path / "api-key"

    def create(self) -> None:
        try:
            for folder in (self.scans, self.path / "jobs"):
                folder.mkdir(parents=True, exist_ok=True)
            NamedTemporaryFile(dir=self.path / "jobs").close()
        except OSError as error:
            raise RectvError(
                f"Cannot use {self.path} as the home: {error.strerror}. "
                "Name a writable folder with --home."
            ) from error

    def stored_key(self) -> str:
        """The operator's key: made at first use, and readable by its owner alone."""
        try:
            if not self.key_file.exists():
                self._generate_key()
            key = self.key_file.read_text("utf-8-sig", "replace").strip()
        except OSError as error:
            raise RectvError(
                f"Cannot keep a key in {self.key_file}: {error.strerror}. Set RECTV_API_KEY."
            ) from error
        if not key:
            raise RectvError(f"{self.key_file} is empty. Delete it to have a new key made.")
        return key

    def result(self, job_id: str, attempt: int) -> Path:
        """Each attempt writes apart, and only the job store says whose file counts."""
        return self._job(job_id) / f"attempt-{attempt}" / "result.h5"

    def discard_attempt(self, job_id: str, attempt: int) -> None:
        shutil.rmtree(self.result(job_id, attempt).parent, ignore_errors=True)

    def discard_job(self, job_id: str) -> None:
        shutil.rmtree(self._job(job_id), ignore_errors=True)

    def _job(self, job_id: str) -> Path:
        return self.path / "jobs" / job_id

    def _generate_key(self) -> None:
        # A link neither replaces nor shows half a file, so APIs that start together agree.
        with NamedTemporaryFile("w", dir=self.path) as draft, suppress(FileExistsError):
            print(secrets.token_hex(24), file=draft, flush=True)
            os.fsync(draft.fileno())
            os.link(draft.name, self.key_file)
