# @package _global_
problem:
  _target_: gmoba_torch.problems.Mixture
  sources: null  # [a.txt, b.jsonl, …]; by default, text that comes with Python
  goals: null
  model: null  # a Hugging Face name or a folder; by default, a small transformer on bytes
  context: 32
  batch_size: 20
  learning_rate: null
  field: text
  seed: 0

shared: 0.5
points: null  # 21, or 2m + 1 with method=twin
max_steps: 400
