# The smoothed worst-class loss, with each class's mean loss tracked across minibatches.
model:
  objective:
    class_path: torch_composition.WorstGroup
    init_args:
      num_groups: 10
      temperature: 0.3
  optimizer:
    class_path: fashion_methods.TrackedAdamW
    init_args:
      lr: 0.002
      weight_decay: 0.03
      beta: 0.1
trainer:
  callbacks:
    - class_path: torch_composition.lightning.TrackingErrorCallback
      init_args:
        every_n_steps: 50
