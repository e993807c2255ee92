# A wave that travels round a ring.
domain: {t: [0, 1], x: [0, 2*pi]}
periodic: x
equations: [u_t + u_x = 0.1*u_xx]
conditions: {t = 0: u = sin(x)}
exact: exp(-0.1*t)*sin(x - t)
