"""Users' text, made safe as the name of a file."""

import re
import unicodedata


def safe_name(text: str) -> str:
    """Short, ASCII, and with nothing that a path, a header or a shell would read. May be empty."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9.-]+", "_", plain)[-100:].strip("._-")
