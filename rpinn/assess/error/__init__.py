"""The error e = network - solution, by finite elements on the equation F(network - e) = 0."""
