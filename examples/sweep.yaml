# A W&B sweep over the weight of the TD loss and the weight of congestion. From the project's root:
#   wandb sweep examples/sweep.yaml
#   wandb agent SWEEP_ID
project: gsbog
program: gsbog
method: grid
# Objectives at different congestion weights do not compare. Their gaps to the optimum do.
metric:
  name: report/gap
  goal: minimize
parameters:
  model.td_weight:
    values: [0.05, 0.2, 1.0]
  congestion:
    values: [10, 30, 100]
command:
  - ${env}
  - ${program}
  - fit
  - --config=examples/configs/spreadsheet.yaml
  - --wandb=gsbog
  - ${args}
