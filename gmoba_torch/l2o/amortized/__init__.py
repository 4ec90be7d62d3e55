"""The amortized initializer: a network from a problem's context and a preference to its solution.

``network`` and ``context`` are all that a trained one needs. Training draws ``members``, takes its
units from a ``pilot``, descends the ``loss`` with ``soap``, and is judged by ``validation``.
"""
