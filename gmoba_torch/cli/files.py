"""Config files as people save them."""

import codecs
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gmoba_torch.core.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text, in the encoding that it marks, or else UTF-8."""
    if not path.is_file():
        raise InputError(f"There is no config file at {path}. Check the path.")
    content = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in content[:2]:  # YAML's rule for unmarked UTF-16
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        return content.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise InputError(
            f"Line {line} of {path} is not UTF-8 or UTF-16. Save it as UTF-8."
        ) from error


def read_config(path: Path) -> DictConfig:
    try:
        config: Any = OmegaConf.create(read_text(path))
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        detail = " ".join(str(error).split())
        raise InputError(
            f"{path} is not valid YAML. Indent with spaces, and check: {detail}"
        ) from error
    if not isinstance(config, DictConfig):
        raise InputError(
            f"{path} must hold keys and values, such as _target_: my_module.MyProblem."
        )
    return config


def as_plain_utf8(folder: Path, scratch: Path) -> Path:
    """The config folder, or a copy of it under ``scratch`` where Hydra would misread a file."""
    if not folder.is_dir():
        raise InputError(f"There is no config folder at {folder}. Check the path.")
    texts = {
        path: read_text(path) for pattern in ("*.yaml", "*/*.yaml") for path in folder.glob(pattern)
    }
    if all(text.encode() == path.read_bytes() for path, text in texts.items()):
        return folder
    for path, text in texts.items():
        copy = scratch / path.relative_to(folder)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(text.encode())
    return scratch
