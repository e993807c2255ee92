# Poisson's equation with a steep layer along a circular arc.
domain: {x: [0, 1], y: [0, 1]}
define:
  r: sqrt((x + 0.05)^2 + (y + 0.05)^2)
equations:
  - -laplace(u) = exact
conditions:
  boundary: u = exact
exact:
  u: atan(50*(r - 0.7))
