"""The parts of a model. Each turns some cells into some of the state-space matrices.

    x[t] = c[t] + T x[t-1] + w,   w ~ N(0, W)        dynamics
    y[t] = Z x[t] + d[t] + v,     v ~ N(0, H[t])     observation
    x[first row of a run] ~ N(mean, cov)           first state

For a count or a censored value, that y is the *signal*, and its family draws the sample from it.
Everything is indexed by the row that a transition leads *to*. Matrices may be
complex, and may have a stack of parameter vectors as leading axes.
"""
