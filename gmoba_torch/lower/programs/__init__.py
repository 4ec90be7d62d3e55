"""Lower levels as sparse quadratic or linear programs, or as a sequence of them.

``lagrangian`` reads the matrices by autograd, ``ranges`` merges parallel constraints, ``solver``
finds y, ``kkt`` factorizes, and ``level`` ties them into a ``LowerLevel``. Everything but the
user's own functions runs on the CPU, in float64.
"""

from gmoba_torch.lower.programs.level import Programs

__all__ = ["Programs"]
