# The three schemes of gradient recovery, on an unstructured mesh: on a uniform one they coincide.
# Its protocol is the paper's. The `overrides` in the comment make it quick, by Gauss-Newton.
name: recovery
include: paper.yaml
problems: [problems/peak_on_ring.yaml]
methods: [rpinn]
seeds: [0, 1, 2]
published: null

settings:
  training: {pretrain_steps: 15000, steps: 10000}
  points: {background: 4000, adaptive: 120}

# overrides:
#   - settings:
#       network: {depth: 3, width: 12}
#       training: {optimizer: gauss_newton, pretrain_steps: 100, steps: 25}
#       points: {background: 2000}
#       error_estimate: {enabled: false}

sweep:
  estimator.recovery: [average, l2, zz]
