# Laplace's equation on the L-shaped domain. The gradient is infinite at the re-entrant corner.
domain: {mesh: meshes/l_shape.msh}
define:
  angle: 3*pi/4 + atan2(-x - y, y - x)   # from 0 to 3 pi/2, with its jump inside the notch
equations:
  - laplace(u) = 0
conditions:
  notch: u = 0
  outer: u = exact
exact:
  u: (x^2 + y^2)^(1/3)*sin(2*angle/3)
