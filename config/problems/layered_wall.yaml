# A wall of 20 cm of brick and 8 cm of mineral wool through a winter's day that repeats, in SI units.
# The reference is the closed form by transfer matrices, for the two harmonics of the weather.
domain: {x: [0, 0.28], t: [0, 86400]}
periodic: [t]
unknowns: [T]
tables:
  T_air: {file: weather.csv, of: [t]}
define:
  brick: x < 0.2
  k: where(brick, 0.8, 0.04)              # W/(m K)
  capacity: where(brick, 1.5e6, 8e4)      # J/(m^3 K)
equations:
  - capacity*T_t = diff(k*T_x, x)
conditions:
  x = 0: -k*dn(T) = 8*(T - 20)
  x = 0.28: -k*dn(T) = 25*(T - T_air)
outputs:
  loss: value(-k*T_x, x = 0)              # W/m^2, out of the room
  loss_at_noon: value(-k*T_x, x = 0, t = 43200)
reference: layered_wall.csv
