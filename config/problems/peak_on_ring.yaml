# Poisson's equation with one sharp peak, on the unstructured mesh of a ring.
domain: {mesh: meshes/annulus.msh}
equations:
  - -laplace(u) = exact
conditions:
  inner: u = exact
  outer: u = exact
exact:
  u: exp(-250*((x - 0.6)^2 + (y - 0.4)^2))
