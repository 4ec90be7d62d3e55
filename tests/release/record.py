"""Writes what a release promises. Copy tests/release into that release's checkout, and run there:

PYTHONPATH=$PWD python -m tests.release.record . REPOSITORY/tests/fixtures/release_COMMIT
"""

import copy
import importlib
import inspect
import json
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import hydra
import torch
from omegaconf import OmegaConf

from gmoba_torch import GMOBA, Front, compare, solve
from gmoba_torch.cli import results
from gmoba_torch.estimators import FairClassifier, TableModel
from gmoba_torch.experiments import run_experiment
from gmoba_torch.experiments.benchmarks import Bench, run_benchmarks
from gmoba_torch.l2o.amortized import network as amortized
from gmoba_torch.l2o.training import TrainingSettings, train_initializer
from tests.integrations import test_integrations as trainers
from tests.release import runs, tables
from tests.support.families import Sampler
from tests.support.own_loop import build, fit

MODULES = ("", "prox", "optim", "problems", "methods", "stopping", "metrics", "plotting", "l2o")
MODULES += ("l2o.training", "experiments", "experiments.benchmarks", "lower", "estimators")
MODULES += ("training", "integrations.lightning", "integrations.transformers")
LARGE = ("cleaning", "fairness")  # checkpoints of the same layout as "coarse"
GROUPS = {"evaluate": ("problem", "method", "experiment"), "train": ("problem", "l2o")}


def arguments(function):
    """Each argument's name, kind and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def public_objects(shown=None):
    """The exported names and their members: all, or those among the words ``shown``."""
    for suffix in MODULES:
        module = importlib.import_module(f"gmoba_torch.{suffix}".rstrip("."))
        for name in module.__all__ if shown is None else shown.intersection(module.__all__):
            value = getattr(module, name)
            if inspect.ismodule(value):
                continue
            yield f"{module.__name__}:{name}", value
            for owner in getattr(value, "__mro__", ()):
                for member in vars(owner) if owner.__module__.startswith("gmoba_torch") else ():
                    if (shown is None or member in shown) and not member.startswith("_"):
                        yield f"{module.__name__}:{name}.{member}", getattr(value, member)


def pages_of(checkout):
    return {p.name: p.read_text() for p in (checkout / "README.md", *checkout.glob("docs/*.md"))}


def manual_of(checkout):
    """The examples of each page that has any."""
    pages = sorted(pages_of(checkout).items())
    code = {name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for name, text in pages}
    return {name: examples for name, examples in code.items() if examples}


def flattened(node, prefix=""):
    if not isinstance(node, dict) or not node:
        return {prefix[:-1]: node}
    return {k: v for key in node for k, v in flattened(node[key], f"{prefix}{key}.").items()}


def composed(configs, command):
    name, *overrides = command.split()
    with hydra.initialize_config_dir(str(configs), version_base="1.3"):
        return flattened(OmegaConf.to_container(hydra.compose(name, overrides), resolve=True))


def commands(configs):
    yield "benchmark"
    for name, groups in GROUPS.items():
        for path in sorted(p for group in groups for p in (configs / group).glob("*.yaml")):
            yield f"{name} {path.parent.name}={path.stem}"


def interrupter(when):
    def interrupt(state):
        if state.work.name == when if isinstance(when, str) else state.iteration >= when:
            raise KeyboardInterrupt

    return interrupt


def record_surface(checkout, folder):
    keys = {c: composed(checkout / "configs", c) for c in commands(checkout / "configs")}
    code = re.findall(r"```.*?```|`[^`]+`", "".join(pages_of(checkout).values()), re.DOTALL)
    shown = set(re.findall(r"\w+", " ".join(code)))
    names = {path: arguments(value) for path, value in public_objects(shown)}
    for target in {v for c in keys.values() for k, v in c.items() if k.endswith("_target_") and v}:
        names[target] = arguments(hydra.utils.get_object(target))
    for name, entries in (("names", dict(sorted(names.items()))), ("configs", keys)):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "manual.json").write_text(json.dumps(manual_of(checkout), indent=1))


def record_amortized(folder, scratch):
    """One network for a family, and one for a single problem that has no context."""
    outputs, amortized.WIDTH = {}, runs.WIDTH
    for name, source, member in (
        ("amortized", runs.family(), runs.Wells()),
        ("amortized_alone", runs.cleaning(), runs.cleaning()),
    ):
        network = train_initializer(source, runs.AMORTIZED, max_steps=2, output_dir=scratch / name)
        outputs[name] = network.predict(member, runs.PREFERENCES)[0].tolist()
        network.save(folder / f"{name}.safetensors")
    shutil.copy(scratch / "amortized/last.ckpt", folder / "amortized.ckpt")
    (folder / "amortized_output.json").write_text(json.dumps(outputs))


def record_other_initializers(folder, scratch):
    outputs = {}
    for name, (make, options) in runs.PREDICTING.items():
        settings = TrainingSettings(batch_size=4, validate_every=2, **options)
        network = train_initializer(Sampler(make), settings, max_steps=2, output_dir=scratch / name)
        outputs[name] = network.predict(make(), runs.PREFERENCES)[0].tolist()
        network.save(folder / f"{name}.safetensors")
    settings = TrainingSettings(kind="paper", layers=2, batch_size=2)
    network = train_initializer(runs.quadratic(), settings, max_steps=2, output_dir=scratch / "p")
    front = Front.load(folder / "front.safetensors")
    outputs["paper"] = torch.cat(network(runs.quadratic(), front.x, front.y), 1).tolist()
    network.save(folder / "paper.safetensors")
    (folder / "initializers.json").write_text(json.dumps(outputs))


def record_commands(folder, scratch):
    """Each command's saved config, and the model of a file with semicolons."""

    def run(name, output, *arguments):
        code = f"from gmoba_torch.cli.{name} import main; main()"
        line = [sys.executable, "-c", code, *arguments, f"output_dir={output}"]
        subprocess.run(line, cwd=scratch, check=True, stdout=subprocess.DEVNULL)

    for name, line in runs.COMMANDS.items():
        run(name, name, *line.split())
        shutil.copy(scratch / name / f"{name}_config.yaml", folder)
    frame, labels, groups = tables.training("fair")
    rows = tables.as_exported(frame).assign(label=labels, sex=groups)
    rows.to_csv(scratch / "people.csv", sep=";", index=False)
    keys = "problem.path=people.csv problem.target=label problem.group=sex points=4"
    run("evaluate", "table", "problem=fairness_table", *keys.split())
    path = shutil.copy(scratch / "table/model.safetensors", folder / "command_model.safetensors")
    answers = tables.answers(TableModel.load(path), tables.as_exported(tables.new_rows()))
    (folder / "command_model_output.json").write_text(json.dumps(answers))


def record_results(folder, scratch):
    """A comparison, a trainer's source weights, and a front that was trained unrolled."""
    method = GMOBA(0.05, 0.5, 0.5)
    found = compare(runs.quadratic(), method, seeds=1, points=2, max_steps=25, search=False)
    found.write(scratch / "comparison")
    shutil.copy(scratch / "comparison/results.json", folder / "comparison.json")
    weights = trainers.callback()
    loader = torch.utils.data.DataLoader(trainers.ROWS, 24)
    trainers.quiet_trainer(scratch, weights).fit(trainers.Model(weights), loader)
    torch.save([weights.state_dict(), weights.shares], folder / "source_weights.pt")
    (folder / "comparison_rows.json").write_text(json.dumps(found.rows()))
    solve(runs.Proximal(), **runs.UNROLLED).save(folder / "unrolled_front.safetensors")


def record_files(folder, scratch):
    unbroken = {}
    for name, (make, options, when) in runs.SOLVES.items():
        if name in LARGE:
            continue
        path = folder / f"solve_checkpoint_{name}.safetensors"
        solve(make(), checkpoint=path, callback=interrupter(when), **options)
        unbroken[name] = solve(make(), **options).objectives.tolist()
    (folder / "unbroken.json").write_text(json.dumps(unbroken))
    make, options, _ = runs.SOLVES["gmoba"]
    front = solve(make(), **{**options, "max_steps": 25})
    results.write(make(), front, 0.1, scratch)
    state = runs.adaptive()["method"].init(make(), front.x, front.y)
    for _ in range(3):
        state = runs.adaptive()["method"].step(state.oracle.problem, state)
    state.save(folder / "state.safetensors")
    network = train_initializer(make(), runs.TRAINING, max_steps=2, output_dir=scratch)
    output = torch.cat(network(make(), front.x, front.y), 1)
    (folder / "initializer_output.json").write_text(json.dumps(output.tolist()))
    run_experiment("table1", scratch, runs.SETUP)
    run_benchmarks(Bench(sections=["growth"], n=2, points=2, layers=1, repeats=1), scratch)
    shutil.copytree(scratch / "runs", folder / "runs")
    optimizer, logits = build()
    fit(optimizer, logits, 10)
    saved = [optimizer.state_dict(), optimizer.model.state_dict(), logits.detach().clone()]
    torch.save([*copy.deepcopy(saved), fit(optimizer, logits, 50)], folder / "twin_optimizer.pt")
    model = FairClassifier().fit(*runs.table(), sensitive_features=runs.table()[0].age > 0).model_
    model.save(folder / "model.safetensors")
    chances = model.predict_proba(runs.table()[0]).tolist()
    (folder / "model_output.json").write_text(json.dumps(chances))
    record_amortized(folder, scratch)
    make, options, _ = runs.SOLVES["trunk"]
    solve(make(), **options).save(folder / "shared_front.safetensors")
    solve(runs.quadratic(), **runs.adaptive()).save(folder / "adaptive_front.safetensors")
    kept = ("front.safetensors", "initializer.safetensors", "last.ckpt", "metrics.json")
    for name in (*kept, "benchmark.json"):
        shutil.copy(scratch / name, folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    release, destination = (Path(argument).absolute() for argument in sys.argv[1:])
    destination.mkdir()
    record_surface(release, destination)
    with tempfile.TemporaryDirectory() as temporary:
        for record in (record_files, record_other_initializers, record_commands, record_results):
            record(destination, Path(temporary))
    tables.record_estimators(destination)
