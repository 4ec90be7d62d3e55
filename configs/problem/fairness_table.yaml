# @package _global_
problem:
  _target_: gmoba_torch.problems.tables.FairnessTable
  path: null
  target: null
  group: null
  max_gap: 0.02
  criterion: demographic_parity  # or equalized_odds
  ignore: []  # columns that are no features, such as an identifier
  test_share: 0.25
  encoding: null  # by default, UTF-8 or what the file marks
  decimal: null  # . or , where the file leaves it open
  seed: 0

points: 16
max_steps: 150
