defaults:
  - common
  - _self_

# A comparison, which problem= or methods= asks for. It takes points too.
problem_names: null  # set as problem=NAME, problem=FILE.yaml or a list of these; by default, quadratic
problem_settings: {}  # set as problem.KEY=VALUE
methods: null  # names or YAML files; by default [auto, gmoba, aid, soba, bome]
initializers: null  # files of trained initializers, and none for the plain start
network: null  # the _target_ of your own architecture, if they were trained with one
seeds: 3
seed: 0  # the first
max_evaluations: null  # without any limit, 1,000 for each point
max_seconds: null
max_steps: null
tol: null
search: true
dtype: null
resume: true  # go on from the runs that output_dir holds

# Otherwise, the sections.
# An installed package has steps and growth. A checkout also has clock, factors, search, rivals,
# fronts, large, initializers, learnt, recurrent, starts, limits, compile, networks, shared, rates,
# maml, trainers, pretrained, published, reliability, kinks, tables and boosted.
sections: null  # a list, or all; by default steps and growth, and in a checkout fronts too
n: 100
points: 100
layers: 100
repeats: 3
training_steps: 300
training_seconds: 120  # for each network of learnt and recurrent
limit_seconds: 20  # for each method that may never reach the stated quality
problems: 1000  # random ones, for reliability
scale: 1.0  # below 1, each section takes that share of its own cases, rows and steps
adult: null  # for tables and boosted: a CSV file of the Adult census rows, with the columns salary and sex
demand: null  # for learnt and starts: an hourly file of demand, as problem.path takes
