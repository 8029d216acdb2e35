# Switches the objective to the mean of the loss plus its standard deviation.
# Pass it after tracked.yaml or minibatch.yaml.
model:
  objective:
    class_path: torch_composition.MeanStd
    init_args:
      risk_aversion: 1.0
