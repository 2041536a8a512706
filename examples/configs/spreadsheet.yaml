# A plan from a table of roads and a table of depots. The figures in both are made up.
#   gsbog fit --config examples/configs/spreadsheet.yaml
#   gsbog solve --config examples/configs/spreadsheet.yaml
graph: ../data/roads.csv
supply: ../data/depots.csv
two_way: true
congestion: 30
costs:
  - class_path: torch_gsbog.costs.EdgeCost
    init_args:
      values: time
      weight: 0.02
trainer:
  gradient_clip_val: 10
