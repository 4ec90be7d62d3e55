"""``gmoba-benchmark``: compare methods, or measure speed and memory, on one device."""

import dataclasses

from omegaconf import DictConfig, OmegaConf

from gmoba_torch.cli.comparison import asks_for_comparison, run_comparison
from gmoba_torch.cli.launch import launch
from gmoba_torch.cli.outputs import command_folder
from gmoba_torch.experiments.benchmarks import Bench, run_benchmarks


def benchmark(config: DictConfig) -> None:
    if asks_for_comparison(config):
        run_comparison(config)
        return
    keys = {field.name: config[field.name] for field in dataclasses.fields(Bench)}
    if OmegaConf.is_list(config.sections):
        keys["sections"] = list(config.sections)
    bench = Bench(**keys)
    with command_folder(config, "benchmark") as output:
        print(run_benchmarks(bench, output))


def main() -> None:
    launch("benchmark", benchmark)
