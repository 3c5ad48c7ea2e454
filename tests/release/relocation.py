"""A home names its scans by absolute paths. The fixtures hold a placeholder for their folder."""

import io
import shutil
from pathlib import Path

FIXTURES = Path(__file__).parent / "fixtures"
PLACEHOLDER = "/released"


def copy_fixtures(folder):
    """A copy that is as if the release had run in `folder`."""
    shutil.copytree(FIXTURES, folder, dirs_exist_ok=True)
    replace_in_home(folder / "home", PLACEHOLDER, str(folder))
    return folder


def replace_in_home(home, old, new):
    old, new = old.encode(), new.encode()
    for path in home.rglob("*.json"):
        path.write_bytes(path.read_bytes().replace(old, new))
    for path in home.rglob("*.incr.aof"):
        path.write_bytes(b"".join(_replaced_in_commands(path.read_bytes(), old, new)))


def _replaced_in_commands(commands, old, new):
    """In the broker's log, each string follows a line that gives its length."""
    stream = io.BytesIO(commands)
    while line := stream.readline():
        if line.startswith(b"$"):
            text = stream.read(int(line[1:])).replace(old, new)
            line = b"$%d\r\n%b%b" % (len(text), text, stream.read(2))
        yield line
