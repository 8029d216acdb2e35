# Wang and Liu, section 5. The powers are the theorems'; the constants are the same for all chains.
problem_seed: 0
states: 5
discount: 0.5
mixing_rates: [0.0, 0.5, 0.9, 0.99]
seed: 1
runs: 200
steps: 16000
horizons: [250, 1000, 4000, 16000]
decaying: {schedule: scgd_markov, lr: 1.0, beta: 1.0, delay: 20}
constant: {schedule: scgd_markov_horizon, lr: 20.0, beta: 5.0, delay: 1}

quick:
  steps: 4000
  horizons: [250, 1000, 4000]
