"""Text files as people save them."""

from json import detect_encoding
from pathlib import Path

from gmoba_torch.core.errors import InputError


def read_text(path: Path, what: str = "config file") -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32."""
    if not path.is_file():
        raise InputError(f"There is no {what} at {path}. Check the path.")
    content = path.read_bytes()
    try:
        return content.decode(detect_encoding(content)).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"Line {line} of {path} is not UTF-8 or UTF-16. Save it as UTF-8."
        ) from error
