"""How much each user may send and keep."""

import shutil

from starlette.exceptions import HTTPException

from rectv_api.access.users import User
from rectv_api.settings import ApiSettings
from rectv_api.uploads.store import Upload, Uploads
from rectv_core.common.resources import size_in_words
from rectv_jobs.job import Described
from rectv_jobs.service import JobService

_MOST_UPLOADS = 1000  # of one user, however small


class Limits(Described):
    """What this user may do. Null is no limit."""

    body_bytes: int
    """The largest body of any request but an upload's `PATCH`."""

    upload_bytes: int
    """The largest upload."""

    storage_bytes: int | None
    """Uploads, at their full size, and results together."""

    queued_jobs: int | None
    """Jobs that are waiting or running."""


class Quotas:
    def __init__(self, settings: ApiSettings, service: JobService, uploads: Uploads) -> None:
        self._settings = settings
        self._service = service
        self._uploads = uploads

    def limits(self, user: User) -> Limits:
        """A quota must not lose the beamline a scan."""
        settings, unlimited = self._settings, user.is_operator or user.role == "beamline"
        return Limits(
            body_bytes=settings.max_body_size,
            upload_bytes=settings.max_upload_size,
            storage_bytes=None if unlimited else settings.max_user_storage,
            queued_jobs=None if unlimited else settings.max_user_jobs,
        )

    def admit_job(self, user: User) -> int | None:
        """The bytes that all this user's results may take. Refuses a user who has no room left."""
        if (most := self.limits(user).storage_bytes) is None:
            return None
        uploaded = sum(self._upload_sizes(user))
        if (stored := uploaded + self._service.stored_bytes(user.name)) >= most:
            raise HTTPException(
                403,
                f"Your uploads and results take {size_in_words(stored)}, and your storage limit is "
                f"{size_in_words(most)}. Delete some to make room for a result.",
            )
        return most - uploaded

    def admit_upload(self, user: User, size: int) -> None:
        if len(self._upload_sizes(user)) >= _MOST_UPLOADS:
            raise HTTPException(
                403, f"You have {_MOST_UPLOADS} uploads, which is the limit. Delete some."
            )
        self._admit(user, size, 0, f"An upload of {size_in_words(size)} is too large:")

    def admit_unpacking(self, user: User, archive: Upload, size: int) -> None:
        """The files take the archive's place in the user's storage."""
        refused = f"{archive.name} unpacks to {size_in_words(size)}, which is too large:"
        self._admit(user, size, archive.stored_bytes, refused)

    def _admit(self, user: User, size: int, replaced: int, refused: str) -> None:
        limits = self.limits(user)
        if size > limits.upload_bytes:
            raise HTTPException(
                413,
                f"{refused} the limit is {size_in_words(limits.upload_bytes)}. "
                "Ask the operator to put the scan in a data root.",
            )
        stored = sum(self._upload_sizes(user)) - replaced + self._service.stored_bytes(user.name)
        if (most := limits.storage_bytes) and stored + size > most:
            raise HTTPException(
                413,
                f"{refused} your uploads and results already take {size_in_words(stored)} of your "
                f"storage limit of {size_in_words(most)}. Delete some.",
            )
        free, promised = shutil.disk_usage(self._settings.home).free, self._uploads.awaited_bytes()
        if size > free - promised:
            others = f", and other uploads await {size_in_words(promised)}" if promised else ""
            raise HTTPException(
                413,
                f"{refused} the server's disk has {size_in_words(free)} free{others}. "
                "Free some space.",
            )

    def _upload_sizes(self, user: User) -> list[int]:
        return [each.stored_bytes for each in self._uploads.all() if each.owner == user.name]
