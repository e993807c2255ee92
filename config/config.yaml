# The default study: the paper's four problems, by our default method and by the paper's.
# Both get the same fixed effort, which is about half a minute of one core for each run.
name: default
problems:
  - problems/poisson_peak.yaml
  - problems/burgers.yaml
  - problems/two_peaks.yaml
  - problems/wave.yaml
methods: [hybrid, rpinn]
seeds: [0]
settings:
  network: {depth: 4, width: 14}
  training: {pretrain_steps: 100, steps: 30}
  points: {background: 1300, adaptive: 1300, pool: 10000}
