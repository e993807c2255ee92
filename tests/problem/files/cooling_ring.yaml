# A mesh with time.
domain: {mesh: ../../../config/problems/meshes/annulus.msh, t: [0, 1]}
equations: [u_t = laplace(u)]
conditions:
  t = 0: u = x^2 + y^2
  inner: dn(u) = 2*(x*n_x + y*n_y)
  outer: u = x^2 + y^2 + 4*t
exact: x^2 + y^2 + 4*t
