# gsbog fit -c examples/configs/supply_chain.yaml
# The roads are downloaded once, or read from the folder GSBOG_DATA.
seed_everything: 0
problem:
  class_path: torch_gsbog.datasets.washington_problem
  init_args:
    congestion: 1.0e+4
out: outputs/supply_chain
