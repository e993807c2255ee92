# Convection against diffusion, with a layer 0.01 wide along the outflow side x = 1.
domain: {x: [0, 1], y: [0, 1]}
parameters:
  eps: 0.01
equations:
  - -eps*laplace(u) + u_x = exact
conditions:
  boundary: u = exact
exact:
  u: (x - exp((x - 1)/eps))*sin(pi*y)
