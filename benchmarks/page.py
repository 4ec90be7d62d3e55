"""The tables of ``docs/figures.md`` and the README, from the rows that were measured."""
