# The ground's temperature through a day, periodic in time.
domain: {z: [0, 0.3], t: [0, 86400]}
periodic: [t]
unknowns: [T]
parameters: {alpha: 1e-6, omega: 2*pi/86400, d: sqrt(2*alpha/omega)}
equations: [T_t = alpha*T_zz]
conditions:
  z = 0: T = 15 + 10*cos(omega*t)
  z = 0.3: T = exact
exact: 15 + 10*exp(-z/d)*cos(omega*t - z/d)
