# Poisson's equation with a Gaussian peak in the unit cube.
domain: {x: [0, 1], y: [0, 1], z: [0, 1]}
equations:
  - -laplace(u) = exact
conditions:
  boundary: u = exact
exact:
  u: exp(-200*((x - 0.5)^2 + (y - 0.4)^2 + (z - 0.6)^2))
