"""The joint model beyond the paper: several markers, hazards that follow their trajectories, causes and late entry.

Subject i has the effects b_i = L u_i, with u_i standard normal and L lower triangular. Marker k has the trajectory

    m_ik(t) = x_ik(t)' beta + z_ik(t)' b_i,

and each of its visits follows the marker's family about m_ik(t), plus any offset. The hazard of cause c in stratum s is

    lambda_cs(t) exp{w_i(t)' gamma_c + sum_a alpha_ca f_ia(t)},    f_ia(t) = c_ia(t) + X_ia(t)' beta + Z_ia(t)' b_i.

An association f is a trajectory's value, slope or running mean, or one random term, perhaps times a covariate. All are
linear in beta and b, so nothing here needs to know which it is. Each baseline steps at its own event times, and the
likelihood of a subject who enters at E_i and is last seen at T_i is

    integral p(visits | b) p(follow-up from 0 to T_i | b) p(b) db  /  integral P(no event by E_i | b) p(b) db.

==================  ====================================================================================
`cohort`            The data. A late entry's divisor is a copy of its subject that counts with the sign -1
`parameters`        theta, and its named blocks
`jumps`             The baselines' steps, under Breslow's, Efron's or the interval form for ties
`last_interval`     The chance of an event that is known only to lie in an interval
`points`            The few times at which each subject's hazard is evaluated, and their exposures
`predictors`        Some subjects' visits and points as padded arrays, each a linear function of u
`rules`, `effects`  Quadrature about each subject's mode
`louis`             The score and the observed information
`information`       Solving with that information
`em`                Maximum likelihood
`diagnostics`       Measures of what can make a fit mislead
==================  ====================================================================================

In shapes, "nodes" are values of u, and "1 + effects" is an axis along (1, u).
"""
