"""Config files as people save them."""

from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.text import read_text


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
