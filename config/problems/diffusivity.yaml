# Learn a diffusivity from 200 measurements with 1% noise. They were made with k = 0.1.
domain: {x: [0, 1], t: [0, 1]}
parameters:
  k: {guess: 1.0}
equations:
  - u_t = k*u_xx
conditions:
  t = 0: u = sin(pi*x) + 0.5*sin(3*pi*x)
  boundary: u = 0
data: diffusivity.csv
