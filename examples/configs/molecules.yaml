# gsbog fit -c examples/configs/molecules.yaml
# The trajectory is downloaded once, or read from the folder GSBOG_DATA.
seed_everything: 0
problem:
  class_path: torch_gsbog.datasets.chignolin_problem
  init_args:
    free_energy_weight: 10
out: outputs/molecules
