# The plain mean loss.
# The settings are those that benchmarks/imbalance.py chose on held-out images.
model:
  objective:
    class_path: fashion.methods.MeanLoss
    init_args:
      reweighting: 0.0
  optimizer:
    class_path: fashion.methods.PlainAdamW
    init_args:
      lr: 0.00673
      weight_decay: 0.2
trainer:
  callbacks: []  # Nothing is tracked, so there is no tracking error.
