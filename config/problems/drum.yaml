# The fifth mode of a triangular drum. The guess picks the eigenvalue, which is 20 pi^2 = 197.39.
domain:
  x: [0, 1]
  y: [0, 1]
  within: {diagonal: y < x}
parameters:
  lambda: {guess: 205}
equations:
  - -laplace(u) = lambda*u
conditions:
  boundary: u = 0
constraints:
  - value(u, x = 0.625, y = 0.25) = 1
exact:
  u: sin(4*pi*x)*sin(2*pi*y) - sin(2*pi*x)*sin(4*pi*y)
