# The mean loss, with more weight on the rare classes.
# The settings are those that benchmarks/imbalance.py chose on held-out images.
model:
  objective:
    class_path: fashion.methods.MeanLoss
    init_args:
      reweighting: 1.44
  optimizer:
    class_path: fashion.methods.PlainAdamW
    init_args:
      lr: 0.002
      weight_decay: 0.025
trainer:
  callbacks: []  # Nothing is tracked, so there is no tracking error.
