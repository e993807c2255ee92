# The paper's first ablation: the estimator's mesh against the number of adaptive points.
# Its protocol is the paper's. The `overrides` in the comment make it quick, by Gauss-Newton.
name: ablation_mesh
problems: [problems/poisson_peak.yaml]
methods: [rpinn]
seeds: [0, 1, 2]

settings:
  iterations: 4
  network: {depth: 7, width: 20, activation: tanh}
  training:
    optimizer: lbfgs
    pretrain_steps: 15000
    steps: 10000
    scaling: false
    volume_weights: false
    continuation: false
    redraw_every: 0
    stop_early: false
  points: {background: 8000, adaptive: 100, conditions: 200, sequence: sobol}
  mesh: {cells: 50}
  estimator: {recovery: average}
  recad: {epsilon: 0.02}
  plots: {sections: [{y: 0.5}]}

# overrides:
#   - settings:
#       network: {depth: 3, width: 12}
#       training: {optimizer: gauss_newton, pretrain_steps: 150, steps: 25}
#       error_estimate: {enabled: false}

sweep:
  mesh.cells: [10, 30, 50, 70]
  points.adaptive: [25, 50, 100, 200]
