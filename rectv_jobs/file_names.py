"""Users' text, made safe as the name of a file, and the names of results."""

import re
import sys
import unicodedata
from collections.abc import Callable
from pathlib import PurePosixPath


def safe_name(text: str) -> str:
    """Short, ASCII, and with nothing that a path, a header or a shell would read. May be empty."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9.-]+", "_", plain)[-100:].strip("._-")


def readable_name(text: str) -> str:
    """As safe, but with the letters of every script, of which ASCII may leave nothing."""
    if sys.getfilesystemencoding() != "utf-8":
        return safe_name(text)
    kept = (
        c if c in ".-" or unicodedata.category(c)[0] in "LMN" else "_"
        for c in unicodedata.normalize("NFC", text)
    )
    return re.sub("_+", "_", "".join(kept)).encode()[-100:].decode(errors="ignore").strip("._-")


def scan_stem(scan: str) -> str:
    """The name of a scan's file or folder, less an ending such as `.h5`."""
    return re.sub(r"(?s)(?<=.)\.[A-Za-z][A-Za-z0-9]{0,4}$", "", PurePosixPath(scan).name)


def download_stem(
    scan: str, name: str | None, job_id: str, spelt: Callable[[str], str] = readable_name
) -> str:
    """The scan, then the job's name if that says more, then its id."""
    label = name if name and scan_stem(name) != scan_stem(scan) else ""
    return "-".join(filter(None, [spelt(scan_stem(scan)), safe_name(label), job_id]))
