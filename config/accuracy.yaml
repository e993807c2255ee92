# The default solve on the paper's four problems, with three seeds.
name: accuracy
problems:
  - problems/poisson_peak.yaml
  - problems/burgers.yaml
  - problems/two_peaks.yaml
  - problems/wave.yaml
methods: [hybrid]
seeds: [0, 1, 2]
