# pytorch_lightning==2.6.6
seed_everything: 0
supply: depots.csv
nodes: null
two_way: null
columns: null
sheet: null
decimal: null
encoding: null
source: null
target: null
balance: null
steps: 8
horizon: null
rates: null
congestion: null
edge_cost: null
capacity: null
costs:
- class_path: torch_gsbog.costs.Congestion
  init_args:
    weight: 3.0
- class_path: torch_gsbog.costs.Capacity
  init_args:
    units: 90.0
- class_path: torch_gsbog.costs.EdgeCost
  init_args:
    values: cost
    weight: 0.5
problem: null
out: null
paths: 1000
tables: csv
wandb: null
json: false
ckpt_path: null
model:
  network: null
  td_weight: 1.0
  ipf_weight: 1.0
  path_weight: 0.3
  prior: true
  hops: null
  rank: null
  particles: null
  learning_rate: 0.1
  iterations: null
  tol: 0.01
trainer:
  accelerator: cpu
  strategy: auto
  devices: auto
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: -1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: null
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: null
  log_every_n_steps: 5
  enable_checkpointing: null
  enable_progress_bar: null
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: true
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: null
  enable_autolog_hparams: true
  model_registry: null
graph: roads.csv
