# The default study: the paper's four problems, by our default method and by the paper's.
name: default
problems:
  - problems/poisson_peak.yaml
  - problems/burgers.yaml
  - problems/two_peaks.yaml
  - problems/wave.yaml
methods: [hybrid, rpinn]
seeds: [0]
