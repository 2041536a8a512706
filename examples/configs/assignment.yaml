# gsbog fit -c examples/configs/assignment.yaml
seed_everything: 0
problem:
  class_path: torch_gsbog.applications.Assignment
  init_args:
    cost:
      - [14, 31, 22, 40]
      - [12, 27, 35, 19]
      - [33, 18, 21, 26]
      - [25, 16, 38, 29]
out: outputs/assignment
