# Switches the optimizer to SCGD with momentum. Pass it after tracked.yaml.
model:
  optimizer:
    class_path: torch_composition.SCGD
    init_args:
      lr: 0.005
      beta: 0.1
      momentum: 0.9
      weight_decay: 0.0
