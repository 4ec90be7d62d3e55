"""The command line as people type it, in the form that Hydra takes."""

import sys
from collections.abc import Sequence
from pathlib import Path

from hydra.core.config_store import ConfigStore
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from gmoba_torch.cli.files import as_plain_utf8, read_config
from gmoba_torch.core.errors import InputError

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
_QUOTES = "'\""


def prepare(arguments: Sequence[str], scratch: Path) -> list[str]:
    """Quote paths, and register ``problem=FILE.yaml`` and ``method=FILE.yaml`` with Hydra."""
    sweeping = bool({"-m", "--multirun"} & set(arguments))
    words = [
        word for a in arguments for word in (a.split("=", 1) if a.startswith("--config-") else [a])
    ]
    _make_importable(Path.cwd())
    prepared: list[str] = []
    for previous, word in zip(["", *words], words, strict=False):
        key, equals, value = word.partition("=")
        if previous in _FOLDER_FLAGS:
            _make_importable(Path(word).absolute())
            prepared.append(str(as_plain_utf8(Path(word).absolute(), scratch / str(len(prepared)))))
        elif word.startswith("-") or not equals:
            prepared.append(word)
        elif key in _FILE_KEYS and value.strip(_QUOTES).lower().endswith((".yaml", ".yml")):
            files = value.split(",") if sweeping else [value]
            names = [_register(key, file.strip(_QUOTES)) for file in files]
            prepared.append(f"{key}={','.join(names)}")
        else:
            if _needs_quotes(key, value, sweeping):
                value = _quoted(value)
            elif (
                key in _PATH_LISTS and value[:1] + value[-1:] == "[]" and not {*_QUOTES} & {*value}
            ):
                paths = [path.strip() for path in value[1:-1].split(",")]
                value = f"[{','.join(_quoted(path) for path in paths if path)}]"
            prepared.append(f"{key}={value}")
            if key == "output_dir" and sweeping and "${" not in value:
                prepared.append(f"hydra.sweep.dir={value}")
    # Hydra wants its overrides in one run, with no flag between them.
    return sorted(prepared, key=lambda word: word in ("-m", "--multirun"))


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
