# The paper's second ablation: the number of background points.
# Its protocol is the paper's. The `overrides` in the comment make it quick, by Gauss-Newton.
name: ablation_background
include: paper.yaml
problems: [problems/poisson_peak.yaml]
methods: [rpinn]
seeds: [0, 1, 2]
published: null

settings:
  points: {background: 8000, adaptive: 100}

# overrides:
#   - settings:
#       network: {depth: 3, width: 12}
#       training: {optimizer: gauss_newton, pretrain_steps: 150, steps: 25}
#       error_estimate: {enabled: false}

sweep:
  points.background: [1000, 2000, 4000, 8000]
