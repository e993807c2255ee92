# Every sampling method with the same network, steps and final number of points.
name: all_methods
problems:
  - problems/poisson_peak.yaml
  - problems/burgers.yaml
  - problems/two_peaks.yaml
  - problems/wave.yaml
methods: [hybrid, rpinn, fi, rba, rar, rar_d, rad, uniform]
seeds: [0, 1, 2]

# About a fifth of the default fixed effort, so that the study ends within the hour.
settings:
  iterations: 4
  network: {depth: 5, width: 12}
  training: {pretrain_steps: 120, steps: 20, redraw_every: 4, stop_early: false}
  points: {background: 1000, adaptive: 1000}

overrides:
  # These keep their earlier points, so each iteration adds a quarter.
  - {method: [fi, rar, rar_d], settings: {points: {adaptive: 250}}}
  # This has no adaptive points, so its background takes their place.
  - {method: rba, settings: {points: {background: 2000}}}

# RAD's authors replace all points; replacing only the adaptive ones is the closer comparison.
# A swept setting makes a run of its own only for the methods that read it.
sweep:
  rad.replace: [adaptive, all]
