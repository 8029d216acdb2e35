# Switches the objective to the mean of the worst 10% of the losses, which needs no groups.
# Pass it after tracked.yaml or minibatch.yaml.
model:
  objective:
    class_path: torch_composition.CVaR
    init_args:
      tail_fraction: 0.1
