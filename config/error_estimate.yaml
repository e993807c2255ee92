# Short solves of the examples that have both a reference and an error estimate, to compare the two.
name: error_estimate
problems:
  - problems/boundary_layer.yaml
  - problems/interior_layer.yaml
  - problems/moving_front.yaml
  - problems/helmholtz.yaml
  - problems/heated_rod.yaml
  - problems/annulus.yaml
  - problems/l_shape.yaml
  - problems/heated_plate.yaml
  - problems/peak_3d.yaml
  - problems/burgers_mild.yaml
methods: [hybrid]
seeds: [0]

settings:
  iterations: 2
  tolerance: null
  network: {depth: 5, width: 12}
  training: {pretrain_steps: 24, steps: 16, redraw_every: 4, stop_early: false}
  points: {background: 1000, adaptive: 1000}
