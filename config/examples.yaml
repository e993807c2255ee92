# The default solve on every other example.
name: examples
problems:
  - problems/boundary_layer.yaml
  - problems/interior_layer.yaml
  - problems/moving_front.yaml
  - problems/helmholtz.yaml
  - problems/heated_rod.yaml
  - problems/annulus.yaml
  - problems/l_shape.yaml
  - problems/four_holes.yaml
  - problems/heated_plate.yaml
  - problems/peak_3d.yaml
  - problems/kovasznay.yaml
  - problems/allen_cahn.yaml
  - problems/kdv.yaml
  - problems/diffusivity.yaml
  - problems/burgers_mild.yaml
  - problems/layered_wall.yaml
  - problems/stress_concentration.yaml
  - problems/heat_spreader.yaml
  - problems/drum.yaml
  - problems/inclusion.yaml
methods: [hybrid]
seeds: [0]
