"""The sections of ``gmoba-benchmark`` that need a checkout. Each yields the rows of one table."""

from benchmarks.plots import plot_growth, plot_steps
from benchmarks.sections import (
    clock,
    compiled,
    fronts,
    initializers,
    kinks,
    learnt,
    limits,
    maml,
    networks,
    published,
    rates,
    recurrent,
    reliability,
    rivals,
    search,
    shared,
    spellings,
    tables,
    trainers,
    warm,
)
from gmoba_torch.experiments.benchmarks import INSTALLED, Section

SECTIONS = {
    "clock": Section(
        clock.clock, "Whole calls. Hypervolume is a share of the loop's; the least over the seeds."
    ),
    "factors": Section(clock.factors, "One x, solved and differentiated, beside SciPy's factor."),
    "search": Section(search.search, "The least hypervolume and the most time over the seeds."),
    "rivals": Section(rivals.rivals, "Means over the seeds, within 1,000 evaluations a point."),
    "fronts": Section(fronts.fronts, f"Time to a front with {fronts.QUALITY}.", fronts.plot),
    "steps": Section(spellings.steps, INSTALLED["steps"].caption, plot_steps),
    "growth": INSTALLED["growth"]._replace(plot=plot_growth),
    "large": Section(
        fronts.large,
        "Cleaning's hypervolume is a share of the box under the untuned model.",
    ),
    "initializers": Section(
        initializers.initializers,
        "Unseen instances, solved to a stationarity of 0.1.",
    ),
    "learnt": Section(learnt.learnt, "Held-out members. Hypervolume is a share of a cold solve's."),
    "recurrent": Section(
        recurrent.recurrent,
        "Trained on sizes 4 to 12, and judged on 40. Hypervolume is a share of a cold solve's.",
    ),
    "starts": Section(
        warm.starts, "Evaluations and hypervolume are shares of the cold solve's.", warm.plot
    ),
    "limits": Section(limits.limits, "Peak memory of a new process."),
    "compile": Section(compiled.compiled, "A GMOBA step with its derivatives as one graph."),
    "published": Section(
        published.published,
        "Hypervolume is a share of pymoo's; the least over the seeds.",
        published.plot,
    ),
    "reliability": Section(
        reliability.reliability,
        "Hypervolume is a share of SciPy's. The two faults count points, and the rest fronts.",
    ),
    "kinks": Section(
        kinks.kinks,
        "The best converged point of ten; hypervolume is a share of the grid's.",
    ),
    "tables": Section(tables.tables, "Means over one seed for each of the repeats."),
    "boosted": Section(tables.boosted, "Both sides use LightGBM. Means over the repeats."),
    "shared": Section(shared.shared, "Costs are in plain trainings. Means over the repeats."),
    "rates": Section(rates.rates, "Means over one seed for each of the repeats."),
    "maml": Section(maml.maml, "Sine waves with 10 shots, at equal time. Means over the repeats."),
    "trainers": Section(
        trainers.trainers, "Hugging Face's Trainer. The pretrained model has one seed."
    ),
    "pretrained": Section(trainers.pretrained, "A shared front with LoRA, in plain trainings."),
    "networks": Section(networks.networks, "Means over one seed for each of the repeats."),
}
