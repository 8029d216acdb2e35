# Switches the optimizer to ASCGD, which makes a second forward pass. Pass it after tracked.yaml.
model:
  optimizer:
    class_path: torch_composition.ASCGD
    init_args:
      lr: 0.03
      beta: 0.3
