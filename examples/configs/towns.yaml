# One network for many towns, and then the answer to a network that it has never seen.
#   gsbog fit -c examples/configs/towns.yaml
#   gsbog predict outputs/towns/model.ckpt -c examples/configs/spreadsheet.yaml
family:
  class_path: torch_gsbog.datasets.towns
  init_args:
    count: 320
held_out: 20
trainer:
  val_check_interval: 50
out: outputs/towns
