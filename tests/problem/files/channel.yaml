# Stokes flow between two walls, with the pressure fixed at one point.
domain: {x: [0, 2], y: [-1, 1]}
unknowns: [u, v, p]
equations:
  - grad(p) = [laplace(u), laplace(v)]
  - div([u, v]) = 0
conditions:
  y^2 = 1: [u = 0, v = 0]
  boundary: [u = 1 - y^2, v = 0]
  x = 2 and y = 0: p = 0
exact: {u: 1 - y^2, v: 0, p: 4 - 2*x}
