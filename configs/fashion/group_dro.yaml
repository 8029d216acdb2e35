# Group DRO: each class's weight grows exponentially with its loss.
# The settings are those that benchmarks/imbalance.py chose on held-out images.
model:
  objective:
    class_path: fashion.methods.GroupDRO
    init_args:
      step_size: 0.00192
  optimizer:
    class_path: fashion.methods.PlainAdamW
    init_args:
      lr: 0.004
      weight_decay: 0.2
trainer:
  callbacks: []  # Nothing is tracked, so there is no tracking error.
