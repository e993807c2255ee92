# The study of the R-PINN paper: its networks, points and schedules, with none of our additions.
name: paper
problems:
  - problems/poisson_peak.yaml
  - problems/burgers.yaml
  - problems/two_peaks.yaml
  - problems/wave.yaml
methods: [rpinn, fi, rba]
seeds: [0]
published: published_errors.csv

settings:
  tolerance: null
  iterations: 4
  network: {depth: 7, width: 20, activation: tanh}
  training:
    optimizer: lbfgs
    scaling: false
    volume_weights: false
    continuation: false
    redraw_every: 0
    stop_early: false
  points: {conditions: 200, sequence: sobol}
  mesh: {cells: 50}
  estimator: {recovery: average}
  recad: {epsilon: 0.02}

# For `fi`, points.adaptive is the number of points that each iteration adds.
overrides:
  - problem: poisson_peak
    settings:
      training: {pretrain_steps: 15000, steps: 10000}
      points: {background: 4000, adaptive: 120}
      plots: {sections: [{y: 0.5}]}
  - {problem: poisson_peak, method: fi, settings: {points: {adaptive: 500}}}
  - problem: burgers
    settings:
      training: {pretrain_steps: 15000, steps: 5000}
      points: {background: 50000, adaptive: 500}
      plots: {sections: [{t: 1}]}
  - {problem: burgers, method: fi, settings: {points: {adaptive: 600}}}
  - problem: two_peaks
    settings:
      network: {depth: 5, width: 64}
      training: {pretrain_steps: 10000, steps: 5000}
      points: {background: 2000, adaptive: 150}
      plots: {sections: [{y: 0.5}, {y: -0.5}]}
  - {problem: two_peaks, method: fi, settings: {points: {adaptive: 750}}}
  - problem: wave
    settings:
      training: {pretrain_steps: 5000, steps: 5000}
      points: {background: 2000, adaptive: 100}
  - {problem: wave, method: fi, settings: {points: {adaptive: 500}}}
