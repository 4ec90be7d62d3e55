"""Ready problems: the paper's, other published ones, a wrapper, and the applications."""

from gmoba_torch.problems.charging import Charging, ChargingDays
from gmoba_torch.problems.cleaning import LabelCleaning
from gmoba_torch.problems.fairness import Fairness
from gmoba_torch.problems.mixture import Mixture
from gmoba_torch.problems.published import get_problem, problem_names
from gmoba_torch.problems.quadratic import Quadratic, QuadraticFamily
from gmoba_torch.problems.representation import Representation
from gmoba_torch.problems.semivectorial import Semivectorial
from gmoba_torch.problems.tariff import Tariff, TariffDays

__all__ = [
    "Charging",
    "ChargingDays",
    "Fairness",
    "LabelCleaning",
    "Mixture",
    "Quadratic",
    "QuadraticFamily",
    "Representation",
    "Semivectorial",
    "Tariff",
    "TariffDays",
    "get_problem",
    "problem_names",
]
