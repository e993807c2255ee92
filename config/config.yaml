# The default study: the paper's four problems, by our default method and by the paper's.
# Both get the same steps and points, about half a minute of one core for each run. The answer is
# the network alone, as in the paper, whose errors the report sets beside ours.
name: default
problems:
  - problems/poisson_peak.yaml
  - problems/burgers.yaml
  - problems/two_peaks.yaml
  - problems/wave.yaml
methods: [hybrid, rpinn]
seeds: [0]
published: published_errors.csv
settings:
  answer: network
  network: {depth: 4, width: 14}
  training: {pretrain_steps: 100, steps: 30}
  points: {background: 1300, adaptive: 1300, pool: 10000}

# Burgers' shock is 0.002 wide, and drifts unless many points fall within it. RecAD places them by
# the cells of a fixed mesh, which must therefore be fine, and must keep enough of them to cover the
# birth of the shock too.
overrides:
  - problem: burgers
    settings:
      network: {width: 12}
      training: {pretrain_steps: 140}
      points: {background: 2000, adaptive: 6000}
  - {problem: burgers, method: rpinn, settings: {mesh: {cells: 160}, recad: {epsilon: 0.04}}}
