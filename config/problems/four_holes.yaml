# Laplace's equation on a square plate with four holes.
domain: {mesh: meshes/four_holes.msh}
equations:
  - laplace(u) = 0
conditions:
  square: u = 1
  circles: u = 0
