# The smoothed worst-class loss, worked out on each minibatch alone.
model:
  objective:
    class_path: torch_composition.WorstGroup
    init_args:
      num_groups: 10
      temperature: 0.3
  optimizer:
    class_path: fashion_methods.PlainAdamW
    init_args:
      lr: 0.002
      weight_decay: 0.03
trainer:
  callbacks: []  # Nothing is tracked, so there is no tracking error.
