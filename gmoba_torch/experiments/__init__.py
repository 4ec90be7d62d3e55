"""Comparisons of methods, the paper's tables and the benchmarks."""

from gmoba_torch.experiments.learnt import Evaluation
from gmoba_torch.experiments.paper import Setup, run_experiment
from gmoba_torch.experiments.results import Results

__all__ = ["Evaluation", "Results", "Setup", "run_experiment"]
