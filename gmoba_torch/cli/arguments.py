"""The command line as people type it, and config files as they save them, for Hydra.

Hydra's grammar refuses a path with a space, a comma or an accent, reads only UTF-8, and knows a
config only by its name in a group. ``prepare`` quotes such values, copies a config folder that is
in another encoding, and registers ``problem=FILE.yaml`` and the published problems' names.
"""

import re
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from gmoba_torch.core.errors import InputError
from gmoba_torch.core.storage import read_text
from gmoba_torch.problems import problem_names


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


_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_FILE_KEYS = ("problem", "method")
_PATH_KEYS = (
    "output_dir",
    "initializer",
    "problem.model",
    "problem.path",
    "problem.target",
    "problem.group",
    "problem.trusted",
    "problem.decimal",
    "problem.time",
    "problem.sun",
    "problem.day",
)
_PATH_LISTS = ("problem.sources", "problem.goals", "problem.ignore", "problem.zones")
_COMPARED = {"problem": "problem_names", "methods": "methods", "method": "methods"}
_COMPARED |= {"initializers": "initializers", "initializer": "initializers"}
_QUOTES = "'\""


def prepare(arguments: Sequence[str], scratch: Path, *, comparing: bool = False) -> list[str]:
    """Quote paths, and register problems' names and ``problem=`` or ``method=FILE.yaml``.

    A comparison takes lists of these, so its words go to the keys of ``_COMPARED`` instead.
    """
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    words = [
        word for a in arguments for word in (a.split("=", 1) if a.startswith("--config-") else [a])
    ]
    _make_importable(Path.cwd())
    pairs = list(zip(["", *words], words, strict=False))
    folders = [Path(word) for previous, word in pairs if previous in _FOLDER_FLAGS]
    prepared: list[str] = []
    for previous, word in pairs:
        key, equals, value = word.partition("=")
        if previous in _FOLDER_FLAGS:
            _make_importable(Path(word).absolute())
            prepared.append(str(as_plain_utf8(Path(word).absolute(), scratch / str(len(prepared)))))
        elif word.startswith("-") or not equals:
            prepared.append(word)
        elif comparing and key in _COMPARED:
            prepared.append(f"{_COMPARED[key]}={_as_lists(value, sweeping)}")
        elif key in _FILE_KEYS and (_is_file(value) or _names_published(value)):
            own = [path.stem for folder in folders for path in folder.glob(f"{key}/*.yaml")]
            entries = value.split(",") if sweeping else [value]
            prepared.append(f"{key}={','.join(option(key, entry, own) for entry in entries)}")
        else:
            if _needs_quotes(key, value, sweeping):
                value = _quoted(value)
            elif (
                key in _PATH_LISTS and value[:1] + value[-1:] == "[]" and not {*_QUOTES} & {*value}
            ):
                value = _as_lists(value, sweeping=False)
            if comparing and key.lstrip("+").startswith("problem."):
                key = f"++problem_settings.{key.partition('.')[2]}"
            prepared.append(f"{key}={value}")
            if key == "output_dir" and sweeping and "${" not in value:
                # Hydra would make a folder named ~.
                folder = re.sub("^(['\"]?)~(?=/)", lambda own: f"{own[1]}{Path.home()}", value)
                prepared.append(f"hydra.sweep.dir={folder}")
    # Hydra wants its overrides in one run, with no flag between them.
    return sorted(prepared, key=lambda word: word in ("-m", "--multirun"))


def _as_lists(value: str, sweeping: bool) -> str:
    """``[a,b]`` or ``a,b`` as a list of texts. A sweep makes two of ``a,b`` or ``[a],[b]``."""
    listed = value.startswith("[")
    text = value[1:].removesuffix("]") if listed else value
    groups = re.split(r"\]\s*,\s*\[" if listed else ",", text) if sweeping else [text]

    def as_list(group: str) -> str:
        found = re.findall(r"""\s*(?:'([^']*)'|"([^"]*)"|([^,]+))""", group)
        entries = filter(None, ("".join(parts).strip() for parts in found))
        return f"[{','.join(map(_quoted, entries))}]"

    return ",".join(map(as_list, groups))


def _is_file(value: str) -> bool:
    return value.strip(_QUOTES).lower().endswith((".yaml", ".yml"))


def _names_published(value: str) -> bool:
    return bool({*value.lower().split(",")} & {*problem_names()})


def option(group: str, entry: str, own: Collection[str]) -> str:
    """What Hydra knows a name or a YAML file by. The user's ``own`` options keep their names."""
    entry = entry.strip(_QUOTES)
    if _is_file(entry):
        return _register(group, entry)
    if group == "problem" and entry not in own and entry.lower() in problem_names():
        sizes = {"variables": None, "objectives": None, "seed": 0}
        return _stored(
            group, {"_target_": "gmoba_torch.problems.get_problem", "name": entry, **sizes}
        )
    return entry


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _make_importable(folder: Path) -> None:
    """So that a ``_target_`` can name a module beside the config, as under ``python train.py``."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _register(group: str, file: str) -> str:
    path = Path(file).expanduser().absolute()
    if not path.exists() and path.stem == file.rpartition(".")[0] and path.stem in _bundled(group):
        return path.stem
    config = read_config(path)
    if "_target_" not in config:
        raise InputError(f"{path} needs a line such as _target_: my_module.MyClass, not indented.")
    _make_importable(path.parent)
    return _stored(group, config)


def _stored(group: str, config: Any) -> str:
    name = f"file{len(ConfigStore.instance().repo.get(group, {}))}"
    ConfigStore.instance().store(name, config, group=group)
    return name


def config_folder() -> Path:
    """The configs: inside an installed package, and beside it in a clone."""
    package = Path(__file__).parents[1]
    inside = package / "configs"
    return inside if inside.is_dir() else package.parent / "configs"


def _bundled(group: str) -> list[str]:
    return [path.stem for path in (config_folder() / group).glob("*.yaml")]


def _needs_quotes(key: str, value: str, sweeping: bool) -> bool:
    try:
        parsed = OverridesParser.create().parse_overrides([f"key={value}"])[0]
    except HydraException:
        return key in _PATH_KEYS or not value.startswith(("[", "{", "'", '"'))
    literal = (
        value == "null" or value.startswith(("'", '"')) or (sweeping and parsed.is_sweep_override())
    )
    return key in _PATH_KEYS and not literal
