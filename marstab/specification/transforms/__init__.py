"""The dynamics, as a pipeline of transforms from steps to steps.

    x[t] = c[t] + T[t] x[t-1] + w,   w ~ N(0, W[t])

`coefficients` reads the species' own T, W and c from the cells of A, B, C and Q. Each option is
then one transform, which may add a block to the state. `dynamics` has their order.
"""
