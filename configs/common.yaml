# Keys that every command has.
output_dir: null  # by default, a new folder under outputs/
overwrite: false
device: cpu

hydra:
  run:
    dir: .
  sweep:
    dir: outputs/sweep/${now:%Y-%m-%d_%H-%M-%S_%f}
  output_subdir: null
  job:
    chdir: false
  callbacks:
    sweep:
      _target_: gmoba_torch.cli.sweep.Sweep

defaults:
  - _self_
  - override hydra/job_logging: none
