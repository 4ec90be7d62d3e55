"""Networks that learn a family's whole fronts, without solved examples.

``base`` serves them. ``network`` maps a ``context`` to x in one ``feedforward`` pass, and
``recurrent`` reads hypergradients. ``repair`` keeps the constraints. Training draws ``members``,
takes its units from a ``pilot``, descends the ``loss`` with ``soap``, and is judged by
``validation``.
"""
