"""AdaptiveGMOBA: a planner says which targets to reach, and a corrector takes points to them.

    archive = first archive                      # from random starts, or from given ones
    while work := planner.ask(archive):
        archive = planner.tell(archive, corrector(work))

The ``corrector`` descends a ``target`` along a ``direction``, which heeds the ``curvature`` and,
at kinks, a ``bundle``. The ``planner`` reads the ``archive``, finds the ``anchors``, and chooses
the targets' ``places``. Its ``arrived`` is the one rule that stops a point. Where probes show that
gradients miss something, ``exploration`` adds a ``search``. Every constant is in ``settings``.
"""

from gmoba_torch.methods.adaptive.method import AdaptiveGMOBA

__all__ = ["AdaptiveGMOBA"]
