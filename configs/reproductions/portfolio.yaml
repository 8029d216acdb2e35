# Zhang and Xiao, section 5.1. A list is a grid to search.
problem_seed: 0
assets: 500
periods: 5000
risk_aversion: 0.1
batch_size: 293  # The number of periods to the power 2/3.
target: 1.0e-8  # The gap at which a run stops, relative to the first.
budget: 100000  # Samples.
runs: 20
pilot_seeds: [100, 101]
methods:
  CSAGA: {lr: &lr [0.0007, 0.001, 0.0014, 0.002, 0.0028, 0.004, 0.0056, 0.008, 0.016]}
  VRSCPG: {lr: *lr, snapshot_epochs: [0.25, 0.5, 1, 2]}
  ASCPG: {lr: [0.00025, 0.001, 0.004], delay: [1, 4, 16], schedule: ascpg_linear_strongly_convex}
cases:
  l1 = 1:
    l1: 1.0  # The paper's value, at which the best portfolio is empty.
    csaga_over_vrscpg:
      draws: {at_most: 1}
      evaluations: {at_most: 1}
      at_one_lr: {at_most: 1}
  l1 = 0.3:
    l1: 0.3
    csaga_over_vrscpg:
      draws: {at_least: 1}
      evaluations: {at_most: 1}
      at_one_lr: {at_most: 1}

# The step sizes are those that the full run chooses.
quick:
  runs: 3
  cases:
    l1 = 1:
      budget: 20000
      methods:
        CSAGA: {lr: 0.016}
        VRSCPG: {lr: 0.016, snapshot_epochs: 0.25}
        ASCPG: {lr: 0.001, delay: 1}
    l1 = 0.3:
      methods:
        CSAGA: {lr: 0.001}
        VRSCPG: {lr: 0.0028, snapshot_epochs: 0.5}
        ASCPG: {lr: 0.001, delay: 4}
