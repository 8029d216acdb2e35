# The mean loss, with more weight on the rare classes.
model:
  objective:
    class_path: fashion_methods.MeanLoss
    init_args:
      reweighting: 1.0
  optimizer:
    class_path: fashion_methods.PlainAdamW
    init_args:
      lr: 0.01
      weight_decay: 0.03
trainer:
  callbacks: []  # Nothing is tracked, so there is no tracking error.
