# A conductivity that varies in space and with the solution.
domain: {x: [0, 1], y: [0, 1]}
define:
  k: (1 + x)*(1 + u)
  flux: -k*grad(u)
equations:
  - div(flux) = 0
conditions:
  x = 0: u = 0
  x = 1: u = 1
  boundary: dot(flux, [n_x, n_y]) = 0
exact: sqrt(1 + 3*log(1 + x)/log(2)) - 1
