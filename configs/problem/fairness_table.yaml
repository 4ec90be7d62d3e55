# @package _global_
problem:
  _target_: gmoba_torch.problems.tables.FairnessTable
  path: null
  target: null
  group: null
  max_gap: 0.02
  criterion: demographic_parity  # or equalized_odds
  model: linear  # or boosted
  ignore: []  # columns that are no features, such as an identifier
  test_share: 0.25
  encoding: null  # by default, found from the file
  decimal: null  # . or , where the file leaves it open
  dayfirst: null  # whether 01/02/2024 is in February, where the file leaves it open
  seed: 0

points: 16
max_steps: 150
tol: 1.0e-3  # in the objectives' own units, as both are rates
