"""Who a key or a session belongs to, and what they may reach."""

import hmac
import os
import secrets
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from rectv_api.access.tokens import Tokens, digest, name_in
from rectv_jobs.job import OPERATOR
from rectv_jobs.settings import Settings

SESSION_SECONDS = 30 * 86_400

_MOST_SESSIONS = 100  # of one user: the oldest gives way


@dataclass(frozen=True)
class User:
    name: str
    roots: tuple[Path, ...]
    key_digest: str = field(repr=False)

    @property
    def is_operator(self) -> bool:
        return self.name == OPERATOR

    def may_see(self, owner: str) -> bool:
        return self.is_operator or owner == self.name


class Users:
    """A session is an empty file, named by a hash of its cookie and its user's key.

    So it survives a restart, ends with that key, and gives away neither.
    """

    def __init__(self, settings: Settings) -> None:
        self._operator = User(OPERATOR, settings.data_root, digest(settings.operator_key()))
        self._tokens = Tokens(settings.home)
        self._sessions = settings.home / "sessions"

    def with_key(self, key: str) -> User | None:
        offered = digest(key)
        if hmac.compare_digest(offered, self._operator.key_digest):
            return self._operator
        user = self._named(name_in(key))
        return user if user and hmac.compare_digest(offered, user.key_digest) else None

    def with_cookie(self, cookie: str) -> User | None:
        if user := self._named(cookie.rpartition(":")[0]):
            with suppress(FileNotFoundError):
                if time.time() - self._session(user, cookie).stat().st_mtime < SESSION_SECONDS:
                    return user
        return None

    def sign_in(self, user: User) -> str:
        """The cookie of a new session."""
        cookie = f"{user.name}:{secrets.token_hex(24)}"
        session = self._session(user, cookie)
        session.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):  # another sign-in is tidying too
            newest_first = sorted(session.parent.iterdir(), key=os.path.getmtime, reverse=True)
            for old in newest_first[_MOST_SESSIONS - 1 :]:
                old.unlink()
        session.touch()
        return cookie

    def sign_out(self, user: User, cookie: str) -> None:
        self._session(user, cookie).unlink(missing_ok=True)

    def _named(self, name: str) -> User | None:
        if name == OPERATOR:
            return self._operator
        if not (token := self._tokens.find(name)):
            return None
        roots = self._operator.roots
        if token.roots:
            roots = tuple(dict.fromkeys(_overlaps(token.roots, roots)))
        return User(token.name, roots, token.sha256)

    def _session(self, user: User, cookie: str) -> Path:
        name = hmac.digest(user.key_digest.encode(), cookie.encode(), "sha256").hex()
        return self._sessions / user.name / name


def _overlaps(wanted: Sequence[Path], offered: Sequence[Path]) -> Iterator[Path]:
    """The folders that lie in both. A token narrows the data roots, and never widens them."""
    for folder in wanted:
        # It was a real path when granted. A link put in its place since could lead anywhere.
        if Path(os.path.realpath(folder)) != folder:
            continue
        for root in map(Path, map(os.path.realpath, offered)):
            if folder.is_relative_to(root):
                yield folder
            elif root.is_relative_to(folder):
                yield root
