# Wang, Fang and Liu, section 5.1. A list is a grid to search. Step k uses lr and beta times the
# schedule's powers of 1 + (k - 1) / delay.
problem_seed: 0
samples: 200
features: 30
knots: 5
noise: 0.1  # A standard deviation.
penalties: [0.01, 0.02, 0.04, 0.08, 0.16]  # For 3-fold cross-validation.
seed: 1
runs: 50
pilot: {seed: 2, runs: 10, steps: 2000}
methods:
  SCGD: {optimizer: SCGD, schedule: scgd_convex, lr: 1.0, beta: 1.0, delay: 1}
  ASCGD: {optimizer: ASCGD, schedule: ascgd_convex, lr: 1.0, beta: 1.0, delay: 1}
cases:
  paper:
    steps: 40000
    ascgd_over_scgd: {at_most: 1}
  tuned:
    steps: 2000
    ascgd_over_scgd: {at_least: 1}
    methods:
      SCGD: &grid {lr: [0.04, 0.08, 0.16, 0.32], beta: [0.03, 0.15, 0.75], delay: [30, 100, 300]}
      ASCGD: *grid

# The step sizes are those that the full run chooses.
quick:
  penalties: [0.04]
  cases:
    paper: {steps: 20000}
    tuned:
      methods:
        SCGD: {lr: 0.08, beta: 0.15, delay: 300}
        ASCGD: {lr: 0.08, beta: 0.75, delay: 300}
