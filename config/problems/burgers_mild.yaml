# Burgers' equation at the viscosity that most PINN papers use, ten times that of burgers.yaml.
domain: {x: [-1, 1], t: [0, 1]}
parameters:
  nu: {value: 0.01/pi, continue_from: 0.03}
equations:
  - u_t + u*u_x = nu*u_xx
conditions:
  t = 0: u = -sin(pi*x)
  boundary: u = 0
reference: {cole_hopf: nu}
