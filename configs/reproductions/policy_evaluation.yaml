# Wang, Liu and Fang, section 4. A list is a grid to search; all methods' grids have one size.
problem_seed: 0
discount: 0.9
seed: 1
runs: 100
steps: 10000
slope_span: 10  # The slope is fitted from steps / slope_span on.
pilot: {seed: 2, runs: 6, steps: 1000}
methods:
  ASCPG: &ascpg
    optimizer: ASCPG
    schedule: ascpg_linear_strongly_convex
    lr: &lr [0.1, 0.2, 0.28, 0.4, 0.56, 0.8, 1.6]
    beta: [0.01, 0.03, 0.1, 0.3]
    delay: &delay [50, 150, 450]
  SCGD: {<<: *ascpg, optimizer: SCGD, schedule: scgd_strongly_convex}
  # The dual variable plays the part of y, so its step decays like SCGD's beta.
  GTD2-MP: {lr: *lr, dual_lr: [0.003, 0.01, 0.03, 0.1], delay: *delay, lr_power: 1, dual_power: 0.667}
slope: {at_least: -1.15, at_most: -0.85}
cases:
  Baird:
    problem: baird
    # There is no noise at the solution, so a longer delay always wins. All get the same one.
    methods:
      ASCPG: &baird
        lr: &wide [0.025, 0.05, 0.07, 0.1, 0.14, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4]
        beta: [0.06, 0.25, 0.5, 1.0]
        delay: 1000
      SCGD: *baird
      GTD2-MP: {lr: *wide, dual_lr: [0.003, 0.01, 0.03, 0.1], delay: 1000}
    slope: {at_least: -0.85, at_most: -0.3}  # It converges, but short of the claimed -1.
    ascpg_over: {SCGD: {at_least: 1}, GTD2-MP: {at_least: 1}}
  MDP: &mdp
    problem: random_mdp
    states: 100
    actions: 3
    successors: 4
    features: 20
    l1: 0.0
    ascpg_over: {SCGD: {at_most: 1}, GTD2-MP: {at_most: 1}}
  MDP with l1:
    <<: *mdp
    features: 100
    l1: 0.005
    ascpg_over: {SCGD: {at_least: 1}, GTD2-MP: {at_least: 1}}

# The step sizes are those that the full run chooses.
quick:
  steps: 4000
  slope_span: 4
  cases:
    Baird:
      methods:
        ASCPG: {lr: 0.05, beta: 1.0}
        SCGD: {lr: 0.2, beta: 0.25}
        GTD2-MP: {lr: 1.6, dual_lr: 0.01}
    MDP:
      methods:
        ASCPG: {lr: 0.4, beta: 0.03, delay: 150}
        SCGD: {lr: 0.2, beta: 0.03, delay: 150}
        GTD2-MP: {lr: 0.8, dual_lr: 0.1, delay: 50}
    MDP with l1:
      steps: 10000  # ASCPG starts slowly here, and a shorter run would fit the slope to that.
      slope_span: 10
      methods:
        ASCPG: {lr: 0.2, beta: 0.03, delay: 450}
        SCGD: {lr: 0.28, beta: 0.03, delay: 150}
        GTD2-MP: {lr: 0.8, dual_lr: 0.01, delay: 50}
