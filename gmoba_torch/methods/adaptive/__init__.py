"""AdaptiveGMOBA: a planner says which targets to reach, and a corrector takes points to them.

    archive = first archive                      # from random starts, or from given ones
    while work := planner.ask(archive):
        archive = planner.tell(archive, corrector(work))

The ``corrector`` descends a ``scalarization``, by steps that ``quasi_newton`` or ``sqp`` proposes.
The ``planner`` reads the ``archive``, finds the ``anchors``, chooses the targets' ``places``, and
ends with a ``repair``. Its ``arrived`` is the one rule that stops a point. Every constant is in
``settings``.
"""

from gmoba_torch.methods.adaptive.method import AdaptiveGMOBA

__all__ = ["AdaptiveGMOBA"]
