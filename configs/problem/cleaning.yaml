# @package _global_
problem:
  _target_: gmoba_torch.problems.bundled.digits_cleaning
  seed: 0
  noise: 0.5
  ridge: 1e-3
  prior: 0.01

points: 9
max_seconds: 120
step_sizes: {alpha: 30.0, beta: 1.5, eta: 1.5}
training: {batch_size: 4, max_steps: 100}
