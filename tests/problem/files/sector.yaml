# Laplace's equation in polar coordinates.
domain: {r: [1, 2], theta: [0, 2*pi]}
periodic: [theta]
equations: [u_rr + u_r/r + u_thetatheta/r^2 = 0]
conditions:
  r = 1: u = cos(theta)
  r = 2: u = 0
exact: (4/r - r)*cos(theta)/3
