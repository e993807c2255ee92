# The default method, and the same with each of its ingredients taken away in turn.
name: ablation_hybrid
include: all_methods.yaml
methods: [hybrid]

# Its network, points and steps, in fewer stages.
settings:
  iterations: 1
  training: {steps: 80}
  error_estimate: {enabled: false}

sweep:
  - {}                                  # nothing taken away
  - hybrid.eta_share: [0, 1]            # points from the residual alone, or from eta_K alone
  - hybrid.refine: false
  - training.volume_weights: false
  - training.redraw_every: 0
  - training.continuation: false
  - training.scaling: false
