# Four coordinates.
domain: {x: [0, 1], y: [0, 1], z: [0, 1], t: [0, 0.1]}
equations: [u_t = laplace(u)]
conditions:
  t = 0: u = cos(x)*cos(y)*cos(z)
  x = 0 or y = 0 or z = 0: dn(u) = 0
  boundary: dn(u) + tan(1)*u = 0
exact: exp(-3*t)*cos(x)*cos(y)*cos(z)
