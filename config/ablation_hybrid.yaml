# The default solve, and the same with each of its ingredients taken away in turn.
name: ablation_hybrid
problems:
  - problems/poisson_peak.yaml
  - problems/burgers.yaml
  - problems/two_peaks.yaml
  - problems/wave.yaml
methods: [hybrid]
seeds: [0, 1, 2]

sweep:
  - {}                                  # nothing taken away
  - hybrid.eta_share: [0, 1]            # points from the residual alone, or from eta_K alone
  - hybrid.refine: false
  - training.volume_weights: false
  - training.redraw_every: 0
  - training.continuation: false
  - training.scaling: false
