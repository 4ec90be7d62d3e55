"""AdaptiveGMOBA: ``descent`` moves a point toward its aim, and ``curve`` and ``surface``
place the aims between the ``archive``'s nodes.

``method`` steps a run's ``state`` through the ``stages``, in ``ends``, ``fronts`` and ``repair``.
"""

from gmoba_torch.methods.adaptive.method import AdaptiveGMOBA

__all__ = ["AdaptiveGMOBA"]
