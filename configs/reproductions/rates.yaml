problem_seed: 0
sites: 4
dimension: 3
batch_size: 2  # The least that SSD can split into independent parts.
seed: 1
runs: 200
steps: 10000
# Nothing is ranked here, so nothing is tuned: every lr tends to 2 / k, for a modulus of 1.
methods:
  SCGD: {optimizer: SCGD, schedule: scgd_strongly_convex, lr: 0.5, beta: 1.0, delay: 4}
  ASCGD: {optimizer: ASCGD, schedule: ascgd_strongly_convex, lr: 0.5, beta: 1.0, delay: 4}
  SSD: {optimizer: SSD, lr: 0.5, strong_convexity: 1.0}

quick:
  steps: 2000
