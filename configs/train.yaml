defaults:
  - common
  - problem_run
  - _self_
  - problem: quadratic
  - l2o: auto

initializer: null  # a trained network to go on from

trainer:  # add Lightning's own arguments with +trainer.NAME=
  max_steps: ${training.max_steps}
  max_seconds: null
  devices: 1
