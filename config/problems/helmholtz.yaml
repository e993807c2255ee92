# Helmholtz's equation with three wavelengths one way and two the other.
domain: {x: [0, 1], y: [0, 1]}
parameters:
  k: 20
equations:
  - laplace(u) + k^2*u = exact
conditions:
  boundary: u = 0
exact:
  u: sin(6*pi*x)*sin(4*pi*y)
