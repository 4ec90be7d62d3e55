"""A made-up table of people."""

import numpy as np
import pandas as pd


def people(rows=1500, groups=2, seed=0):
    """Made-up applicants, whose town gives their group away."""
    random = np.random.default_rng(seed)
    group = random.integers(groups, size=rows)
    skill = random.normal(size=rows)
    town = np.array(["Århus", "Köln", "Nîmes"])[np.where(random.random(rows) < 0.9, group, 0)]
    hired = skill + (group == 1) + random.normal(size=rows) / 2 > 0.5
    score = np.where(random.random(rows) < 0.05, np.nan, skill.round(2))
    table = pd.DataFrame({"score": score, "town": town, "age": random.integers(20, 60, rows)})
    table.loc[::50, "town"] = None
    return table, np.where(hired, "yes", "no"), np.array(["a", "b", "c"])[group]
