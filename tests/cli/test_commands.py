import dataclasses
import json
from pathlib import Path

import hydra
import pytest
import torch

from gmoba_torch import GMOBA, Front, L2OInitializer, solve
from gmoba_torch.cli import evaluate, launch
from gmoba_torch.cli.arguments import config_folder
from gmoba_torch.experiments.paper import SETUPS
from gmoba_torch.problems import Quadratic

SMALL = ("problem.n=3", "points=4")
TRAIN = ("problem.n=3", "l2o.layers=3", "trainer.max_steps=2")
OWN = "# café\n_target_: gmoba_torch.problems.Quadratic.random\nn: 3\nmu: 5e-1\n"


def options(group):
    return sorted(path.stem for path in (config_folder() / group).glob("*.yaml"))


def refusal(command, *arguments):
    with pytest.raises(SystemExit) as exit_info:
        command(*arguments)
    return str(exit_info.value.code)


@pytest.mark.parametrize("kind", options("l2o"))
def test_train_then_evaluate(command, kind, capsys):
    folder = "résultats a=b, (1)"
    command("train", *TRAIN, f"l2o={kind}", f"output_dir={folder}")
    command(
        "evaluate", *SMALL, f"initializer={folder}/initializer.safetensors", f"output_dir={folder}"
    )
    assert torch.load(f"{folder}/last.ckpt", weights_only=True)["global_step"] == 2
    initializer = L2OInitializer.load(f"{folder}/initializer.safetensors")
    assert initializer.kind == kind.replace("auto", "conditioned")
    assert torch.equal(
        Front.load(f"{folder}/front.safetensors").x,
        solve(Quadratic.random(3), 4, init=initializer).x,
    )
    assert json.loads(Path(folder, "metrics.json").read_text())["converged"] == 4
    assert {"front.csv", "front.png", "curves.png"} <= {
        path.name for path in Path(folder).iterdir()
    }
    assert "| hypervolume |" in capsys.readouterr().out


@pytest.mark.parametrize("method", options("method"))
def test_every_method_config(command, method):
    problem = ("problem=mixture", "points=2") if method == "twin" else SMALL
    if method == "episodic":
        Path("own.yaml").write_text("_target_: tests.support.episodes.Proximal")
        problem = ("problem=own.yaml", "points=2")
    command("evaluate", *problem, f"method={method}", "max_steps=2", "output_dir=out")
    assert (
        method.replace("auto", "adaptive")
        in Front.load("out/front.safetensors").info.method.lower()
    )


@pytest.mark.parametrize("problem", [p for p in options("problem") if not p.endswith("_table")])
def test_every_problem_config(command, problem, capsys):
    command(
        "evaluate",
        f"problem={problem}",
        "points=2",
        "method=" + {"mixture": "twin", "charging": "adaptive"}.get(problem.split("_")[0], "gmoba"),
        "max_steps=1",
        "output_dir=out",
    )
    assert Front.load("out/front.safetensors").objectives.isfinite().all()
    assert ("test accuracy before" in capsys.readouterr().out) == (problem == "cleaning")


@pytest.mark.parametrize("name", options("experiment"))
def test_every_experiment_config_is_the_full_size(command, name, monkeypatch):
    seen = []
    monkeypatch.setattr(
        evaluate,
        "run_experiment",
        lambda name, folder, setup, methods: seen.append(
            (dataclasses.replace(setup, objectives=tuple(setup.objectives)), methods)
        ),
    )
    command("evaluate", f"experiment={name}")
    command(
        "evaluate",
        f"experiment={name}",
        *SMALL,
        "+experiment.methods.mine._target_=gmoba_torch.GMOBA",
    )
    full = SETUPS[name]
    assert seen == [(full, {}), (dataclasses.replace(full, n=3, points=4), {"mine": GMOBA()})]


def test_a_users_own_module(command):
    Path("my work").mkdir()
    Path("my work/own_problem.py").write_text("from tests.support.known import two_wells\n")
    Path("my work/own.yaml").write_text("_target_: own_problem.two_wells\n")
    command("evaluate", "problem=my work/own.yaml", "preferences=[[1,0],[0,1]]", "output_dir=out")
    assert Front.load("out/front.safetensors").x.flatten().tolist() == pytest.approx(
        [1, 2], abs=0.01
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "arguments", [("problem=é=1/problem/own.yaml",), ("--config-dir", "é=1", "problem=own")]
)
def test_config_files_as_people_save_them(command, encoding, arguments):
    Path("é=1/problem").mkdir(parents=True)
    Path("é=1/problem/own.yaml").write_bytes(OWN.replace("\n", "\r\n").encode(encoding))
    command("evaluate", *arguments, "points=4", "tol=1e-3", "output_dir=out")
    assert torch.equal(
        Front.load("out/front.safetensors").x, solve(Quadratic.random(3, mu=0.5), 4, tol=1e-3).x
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (OWN.encode("latin-1"), "Line 1 of"),
        (b"_target_: a\n\tn: 3", "not valid YAML"),
        (b"n: 3", "_target_"),
        (b"_target_: nowhere.Problem", "No module named 'nowhere'"),
        (OWN.encode() + b"size: 3", "unexpected keyword argument 'size'"),
        (b"_target_: builtins.dict", "BilevelProblem"),
    ],
)
def test_bad_config_files(command, content, cause):
    Path("own.yaml").write_bytes(content)
    assert cause in refusal(command, "evaluate", "problem=own.yaml")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("evaluate", "points=0"), "points must be"),
        (("evaluate", "problem.n=many"), "n must be"),
        (("evaluate", "method=gmoba", "method.alpha=-1"), "alpha must be"),
        (("evaluate", "initializer=absent.safetensors"), "no file at absent.safetensors"),
        (("evaluate", "problem=absent.yaml"), "no config file"),
        (("evaluate", *SMALL, "method=gmoba", "method.alpha=100"), "No point is usable"),
        (("evaluate", "experiment=table1", "problem=cleaning"), "its own problems"),
        (("evaluate", "output_dir=file/out"), "Cannot write"),
        (("train", "output_dir=file/out"), "Cannot write"),
        (("train", "l2o.loss=L9"), "L1, L2"),
        (("train", "+l2o.depth=3"), "depth"),
        (("train", "+trainer.epochs=3"), "epochs"),
        (("train", "trainer.max_steps=0"), "trainer.max_steps"),
        (("benchmark", "device=cuda:99"), "not available"),
        (("benchmark", "sections=[speed]"), "fronts, steps"),
    ],
)
def test_a_mistake_gives_one_short_message(command, arguments, cause):
    Path("file").touch()
    message = refusal(command, *arguments)
    assert cause in message
    assert len(message) < 300


@pytest.mark.parametrize(
    ("name", "arguments", "result"),
    [("evaluate", SMALL, "front.csv"), ("train", TRAIN, "curves.csv")],
)
def test_results_are_never_overwritten_unasked(command, name, arguments, result):
    for _ in range(2):
        command(name, *arguments)
    first, second = sorted(Path("outputs", name).iterdir())
    again, before = (*arguments, f"output_dir={first}", "seed=1"), (first / result).read_text()
    assert "overwrite=true" in refusal(command, name, *again)
    assert "seed=0, not 1" in refusal(command, name, *again, "resume=true")
    assert (first / result).read_text() == before
    command(name, *again, "overwrite=true")
    assert (first / result).read_text() != before
    command(name, *arguments, "resume=true")
    assert sorted(Path("outputs", name).iterdir()) == [first, second]


def test_ctrl_c_writes_the_front_so_far(command, monkeypatch):
    def interrupt(state):
        raise KeyboardInterrupt

    monkeypatch.setattr(
        evaluate, "solve", lambda *args, **options: solve(*args, callback=interrupt, **options)
    )
    assert refusal(command, "evaluate", *SMALL, "output_dir=out") == "130"
    assert Front.load("out/front.safetensors").status == ["interrupted"] * 4


def test_a_python_that_hydra_cannot_run_on(command, monkeypatch):
    def reject():
        raise ValueError("badly formed help string")

    monkeypatch.setattr(launch.hydra_internals, "get_args_parser", reject)
    assert f"Hydra {hydra.__version__} cannot parse" in refusal(command, "evaluate")
