# The smoothed worst-class loss, with each class's mean loss tracked across minibatches.
# The settings are those that benchmarks/imbalance.py chose on held-out images.
model:
  objective:
    class_path: torch_composition.WorstGroup
    init_args:
      num_groups: 10
      temperature: 0.173
  optimizer:
    class_path: torch_composition.Tracked
    init_args:
      optimizer:
        class_path: torch.optim.AdamW
        init_args:
          lr: 0.00283
          weight_decay: 0.1
trainer:
  callbacks:
    - class_path: torch_composition.lightning.TrackingErrorCallback
      init_args:
        every_n_steps: 50
