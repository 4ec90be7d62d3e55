"""Text that goes into a result, without secrets and without this machine's folders.

People share reports and saved configs. A command registers each value that its config reads from
the environment, and ``shareable`` hides those and cuts an absolute path down to its last name.
"""

import hashlib
import os
import re
from pathlib import Path

_SHORTEST_SECRET = 6  # a shorter value, such as cpu, would be found inside other words
_ROOT = re.compile(r"(?<![\w.:/\\~])(?:[A-Za-z]:)?[/\\](?=[^\s/\\])")
_secrets: set[str] = set()


def keep_secret(value: str) -> None:
    """Let no result of this process hold this text. A decimal fraction is taken as a setting."""
    if len(value) >= _SHORTEST_SECRET and not re.fullmatch(r"-?\d*\.\d+(e-?\d+)?", value):
        _secrets.update((value, repr(value)[1:-1]))


def shareable(text: str) -> str:
    """The text without secrets, and with each absolute path cut down to its last name."""
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "<hidden>")
    for root in reversed(list(_ROOT.finditer(text))):
        start, cut = root.start(), root.start()
        for separator in re.finditer(r"[/\\]", text[root.end() :]):
            if not os.path.isdir(text[start : root.end() + separator.end()]):
                break
            cut = root.end() + separator.end()
        text = text[:start] + text[cut:]
    return text


def disguised(setting: str) -> str:
    """``shareable``, with four digits of a hash for what it cut, so that a change still shows."""
    shown = shareable(setting)
    return shown + f" #{hashlib.sha256(setting.encode()).hexdigest()[:4]}" * (shown != setting)


def portable(path: str, origin: Path) -> str:
    """An absolute path as one from ``origin``, or from ~ if it would spell out the home folder."""
    if not Path(path).is_absolute():
        return path
    if Path(path).is_relative_to(home := Path.home()) and not origin.is_relative_to(home):
        return str("~" / Path(path).relative_to(home))
    try:
        return os.path.relpath(path, origin)
    except ValueError:  # on another drive
        return Path(path).name
