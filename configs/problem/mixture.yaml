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

points: null  # 2m + 1
max_steps: 400
