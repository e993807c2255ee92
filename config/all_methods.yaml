# Every sampling method with the same network, steps and final number of points.
name: all_methods
problems:
  - problems/poisson_peak.yaml
  - problems/burgers.yaml
  - problems/two_peaks.yaml
  - problems/wave.yaml
methods: [hybrid, rpinn, fi, rba, rar, rar_d, rad, uniform]
seeds: [0, 1, 2]

settings:
  iterations: 4
  training: {stop_early: false}
  points: {background: 2500, adaptive: 1500}

overrides:
  # These keep their earlier points, so each iteration adds a quarter.
  - {method: [fi, rar, rar_d], settings: {points: {adaptive: 375}}}
  # This has no adaptive points, so its background takes their place.
  - {method: rba, settings: {points: {background: 4000}}}

# RAD's authors replace all points; replacing only the adaptive ones is the closer comparison.
# A swept setting makes a run of its own only for the methods that read it.
sweep:
  rad.replace: [adaptive, all]
