defaults:
  - common
  - _self_

sections: [fronts, steps, growth]  # also: large, initializers, limits, compile, networks, published, kinks, tables; or all
n: 100
points: 100
layers: 100
repeats: 3
training_steps: 300
limit_seconds: 20  # for each method that may never reach the stated quality
adult: null  # for tables: a CSV file of the Adult census rows, with the columns salary and sex
