# wandb sweep sweeps/paraboloid.yaml, then start the agent that it prints.
program: train.py
method: bayes
run_cap: 30
metric:
  name: fit/rmse # on the validation points, so that tuning never sees the test points
  goal: minimize
parameters:
  rule.lr:
    min: 0.1
    max: 1.0
  rule.drift:
    distribution: log_uniform_values
    min: 0.003
    max: 0.3
  data.batch_size:
    values: [100, 250, 500]
command:
  - ${env}
  - ${interpreter}
  - ${program}
  - experiment=paraboloid
  - logger=wandb
  - ${args_no_hyphens}
