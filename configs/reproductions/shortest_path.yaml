# Wang, Fang and Liu, section 5.2. A list is a grid to search.
problem_seed: 0
nodes: 10
smoothing: 0.01
seed: 1
runs: 100
steps: 2000
pilot: {seed: 2, runs: 10, steps: 2000}
methods:
  SCGD: &scgd
    optimizer: SCGD
    schedule: scgd_convex
    lr: [0.025, 0.05, 0.1, 0.14, 0.2, 0.28, 0.4, 0.8]
    beta: [0.003, 0.01, 0.03, 0.1]
    delay: [10, 30, 100, 300]
  ASCGD: {<<: *scgd, optimizer: ASCGD, schedule: ascgd_convex}
ascgd_over_scgd: {at_most: 1}

# The step sizes are those that the full run chooses.
quick:
  methods:
    SCGD: {lr: 0.2, beta: 0.03, delay: 30}
    ASCGD: {lr: 0.2, beta: 0.01, delay: 100}
