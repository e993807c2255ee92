# The default method, and the same with each of its ingredients taken away in turn.
name: ablation_hybrid
problems:
  - problems/poisson_peak.yaml
  - problems/burgers.yaml
  - problems/two_peaks.yaml
  - problems/wave.yaml
methods: [hybrid]
seeds: [0, 1, 2]

# The network, points and steps of all_methods.yaml, in fewer stages.
settings:
  iterations: 1
  network: {depth: 5, width: 12}
  training: {pretrain_steps: 120, steps: 80, redraw_every: 4, stop_early: false}
  points: {background: 1000, adaptive: 1000}
  error_estimate: {enabled: false}

sweep:
  - {}                                  # nothing taken away
  - hybrid.eta_share: [0, 1]            # points from the residual alone, or from eta_K alone
  - hybrid.refine: false
  - training.volume_weights: false
  - training.redraw_every: 0
  - training.continuation: false
  - training.scaling: false
