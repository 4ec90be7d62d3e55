"""What only measures the product: the sections behind the figures, with their peers and problems.

It is not in the wheel. ``gmoba-benchmark`` and ``gmoba-evaluate`` find it beside the package.
"""
