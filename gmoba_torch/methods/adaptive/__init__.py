"""AdaptiveGMOBA: ``descent`` moves a point toward its aim, and ``spread`` places the aims.

``method`` steps a run's ``state`` through the ``stages``, in ``ends``, ``fronts`` and ``repair``.
"""

from gmoba_torch.methods.adaptive.method import AdaptiveGMOBA

__all__ = ["AdaptiveGMOBA"]
