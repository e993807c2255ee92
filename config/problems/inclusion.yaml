# Heat flows past a round inclusion of any conductivity from 0.01 to 10 times its surroundings'.
domain: {x: [-1.5, 1.5], y: [-1, 1]}
unknowns: [T]
parameters:
  ratio: {range: [0.01, 10]}
define:
  r2: x^2 + y^2
  k: where(r2 < 0.25, ratio, 1)
  far: x*(1 + (1 - ratio)/(1 + ratio)*0.25/r2)
equations:
  - div(k*grad(T)) = 0
conditions:
  boundary: T = far
outputs:
  flux: -k*grad(T)
  flux_inside: value(k*T_x, x = 0, y = 0)
exact:
  T: where(r2 < 0.25, 2*x/(1 + ratio), far)
