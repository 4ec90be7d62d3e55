# @package _global_
problem:
  _target_: gmoba_torch.problems.tables.CleaningTable
  path: null
  target: null
  trusted: null  # a column that says yes where a label is sure
  model: linear  # or boosted
  ignore: []  # columns that are no features, such as an identifier
  test_share: 0.25
  encoding: null  # by default, found from the file
  decimal: null  # . or , where the file leaves it open
  dayfirst: null  # whether 01/02/2024 is in February, where the file leaves it open
  seed: 0

points: 3
tol: 1e-2
max_steps: 60
