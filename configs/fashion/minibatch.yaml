# The smoothed worst-class loss, worked out on each minibatch alone.
# The settings are those that benchmarks/imbalance.py chose on held-out images.
model:
  objective:
    class_path: torch_composition.WorstGroup
    init_args:
      num_groups: 10
      temperature: 0.173
  optimizer:
    class_path: fashion.methods.PlainAdamW
    init_args:
      lr: 0.002
      weight_decay: 0.025
trainer:
  callbacks: []  # Nothing is tracked, so there is no tracking error.
