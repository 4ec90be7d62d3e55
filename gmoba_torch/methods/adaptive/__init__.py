"""AdaptiveGMOBA: a planner says which targets to reach, and a corrector takes points to them.

    archive = first archive                      # from random starts, or from given ones
    while work := planner.ask(archive):
        archive = planner.tell(archive, corrector(work))

The ``corrector`` descends a ``scalarization`` along a ``direction`` that ``curvature`` shapes. The
``planner`` reads the ``archive``, finds the ``anchors``, places targets along a ``curve`` or on a
``surface``, and ends with a ``repair``. Every constant is in ``settings``.
"""

from gmoba_torch.methods.adaptive.method import AdaptiveGMOBA

__all__ = ["AdaptiveGMOBA"]
