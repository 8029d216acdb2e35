# Zhang and Xiao, section 5.2. A list is a grid to search.
problem_seed: 0
discount: 0.9
target: 1.0e-8  # The gap at which a run stops, relative to the first.
runs: 20
pilot_seeds: [100, 101, 102]
methods:
  CSAGA: {lr: &lr [0.025, 0.035, 0.05, 0.07, 0.1, 0.14, 0.2, 0.28, 0.4, 0.56, 0.8]}
  VRSCPG: {lr: *lr, snapshot_epochs: [0.25, 0.5, 1, 2]}
  ASCPG: {lr: [0.1, 0.3, 0.9], delay: [1, 4, 16], schedule: ascpg_linear_strongly_convex}
cases:
  S = 10:
    states: 10
    features: 5
    batch_size: 1
    budget: 400
    csaga_over_vrscpg:
      draws: {at_least: 1}
      evaluations: {at_least: 0.8, at_most: 1.25}
      at_one_lr: {at_most: 1}
  S = 100:
    states: 100
    features: 10
    batch_size: 10
    budget: 2000
    csaga_over_vrscpg:
      draws: {at_least: 1}
      evaluations: {at_least: 1}
      at_one_lr: {at_least: 0.8, at_most: 1.25}

# The step sizes are those that the full run chooses.
quick:
  runs: 5
  cases:
    S = 10:
      methods:
        CSAGA: {lr: 0.07}
        VRSCPG: {lr: 0.28, snapshot_epochs: 0.5}
        ASCPG: {lr: 0.1, delay: 16}
    S = 100:
      methods:
        CSAGA: {lr: 0.14}
        VRSCPG: {lr: 0.4, snapshot_epochs: 1}
        ASCPG: {lr: 0.9, delay: 1}
