# Laplace's equation on a ring: a given value inside, and a Robin condition outside.
domain: {mesh: meshes/annulus.msh}
define:
  r2: x^2 + y^2
equations:
  - laplace(u) = 0
conditions:
  inner: u = exact
  outer: dn(u) + 2*u = exact
exact:
  u: log(r2)/2 + x*y/r2^2
