"""Scans that users send. Each is a folder in the home, and its file's size is its offset."""

import fcntl
import hashlib
import json
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO, Literal

from pydantic import BaseModel, ValidationError
from starlette.exceptions import HTTPException

from rectv_api.access.users import User
from rectv_core.common.files import replacing
from rectv_jobs.file_names import safe_name
from rectv_jobs.job import Described

SCHEME = "upload:"

_GIVEN_UP_SECONDS = 86_400  # of silence, after which an upload holds no room on the disk


class Upload(Described):
    """A file that has been sent, or is being sent."""

    id: str
    name: str
    owner: str

    bytes: int
    """The size of the whole file."""

    offset: int
    """How many bytes have arrived. The next `PATCH` starts here."""

    scan: str
    """Names the file wherever a scan is named, once `offset` equals `bytes`."""

    created: datetime


class _Record(BaseModel):
    format: Literal[1] = 1
    name: str
    file: str
    owner: str
    bytes: int
    created: datetime


def new_id(owner: str, name: str, size: int, idempotency_key: str | None) -> str:
    """A request that is repeated with its key gets the same id, and so the same upload."""
    request = owner, name, size, idempotency_key or secrets.token_hex()
    return hashlib.sha256(json.dumps(request).encode()).hexdigest()[:24]


class Uploads:
    def __init__(self, home: Path) -> None:
        self._folder = home / "uploads"
        self._folder.mkdir(exist_ok=True)

    @contextmanager
    def reserving(self) -> Iterator[None]:
        """Lets one request at a time, on any host, check the limits and make an upload."""
        with (self._folder / "lock").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def create(self, upload_id: str, name: str, size: int, owner: str) -> Upload:
        self.delete(upload_id)  # what a crash may have left of an earlier try
        file = safe_name(name) or "scan"
        record = _Record(name=name, file=file, owner=owner, bytes=size, created=datetime.now(UTC))
        # The scan is alone in its folder, which is the only root that reading it gets.
        folder = self.folder(upload_id) / "data"
        folder.mkdir(parents=True)
        (folder / file).touch()
        with replacing(self.folder(upload_id) / "upload.json") as draft:
            draft.write_text(record.model_dump_json(indent=1), "utf-8")
        return self._load(upload_id)

    def find(self, upload_id: str) -> Upload | None:
        if re.fullmatch(r"[0-9a-f]{24}", upload_id):
            with suppress(FileNotFoundError, ValidationError):  # being deleted, or damaged
                return self._load(upload_id)
        return None

    def get(self, upload_id: str, user: User) -> Upload:
        """Another user's upload is refused exactly as one that does not exist."""
        if (upload := self.find(upload_id)) and user.may_see(upload.owner):
            return upload
        raise HTTPException(404, f"There is no upload {upload_id!r}. It may have been deleted.")

    def all(self) -> list[Upload]:
        """Newest first."""
        found = filter(None, (self.find(folder.name) for folder in self._folder.iterdir()))
        return sorted(found, key=lambda upload: upload.created, reverse=True)

    def awaited_bytes(self) -> int:
        """What is still to come of the uploads that have not been given up."""
        awaited = 0
        for upload in self.all():
            with suppress(FileNotFoundError):
                if time.time() - self._file(upload).stat().st_mtime < _GIVEN_UP_SECONDS:
                    awaited += upload.bytes - upload.offset
        return awaited

    def delete(self, upload_id: str) -> None:
        (self.folder(upload_id) / "upload.json").unlink(missing_ok=True)
        shutil.rmtree(self.folder(upload_id), ignore_errors=True)

    def folder(self, upload_id: str) -> Path:
        return self._folder / upload_id

    def finished_file(self, scan: str, user: User) -> Path:
        upload = self.get(scan.removeprefix(SCHEME).partition("/")[0], user)
        if upload.offset < upload.bytes:
            raise HTTPException(
                409,
                f"Only {upload.offset:,} of the upload's {upload.bytes:,} bytes have arrived. "
                "Send the rest first.",
            )
        return self._file(upload).resolve()

    def open_at(self, upload: Upload, offset: int) -> BinaryIO:
        """The file, locked until it is closed, if `offset` is where it ends."""
        file = self._file(upload).open("r+b")
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            detail = "Another request is sending this upload. Wait, and ask for its offset again."
            raise HTTPException(409, detail, {"Retry-After": "2"}) from None
        if (end := file.seek(0, os.SEEK_END)) != offset:
            file.close()
            detail = f"The upload has {end} bytes, not {offset}. Go on from Upload-Offset: {end}."
            raise HTTPException(409, detail, {"Upload-Offset": str(end)})
        return file

    def _file(self, upload: Upload) -> Path:
        return self.folder(upload.id) / "data" / upload.scan.partition("/")[2]

    def _load(self, upload_id: str) -> Upload:
        folder = self.folder(upload_id)
        record = _Record.model_validate_json((folder / "upload.json").read_bytes())
        return Upload(
            id=upload_id,
            offset=(folder / "data" / record.file).stat().st_size,
            scan=f"{SCHEME}{upload_id}/{record.file}",
            **record.model_dump(exclude={"format", "file"}),
        )
