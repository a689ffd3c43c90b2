"""The joint model of repeated markers and a survival time, and its maximum likelihood estimator.

It allows several markers, hazards that depend on their trajectories, competing causes and delayed entry. The model of
Choi, Cai and Zeng is a special case, whose own estimators are in `paper`. `prediction` serves every estimator.

Subject i has the effects b_i = L u_i, with u_i standard normal and L lower triangular. Marker k has the trajectory

    m_ik(t) = x_ik(t)' beta + z_ik(t)' b_i,

and each of its visits follows the marker's family about m_ik(t), plus any offset. The hazard of cause c in stratum s is

    lambda_cs(t) exp{w_i(t)' gamma_c + sum_a alpha_ca f_ia(t)},    f_ia(t) = c_ia(t) + X_ia(t)' beta + Z_ia(t)' b_i.

An association f is a trajectory's value, slope or running mean, or one random term, perhaps times a covariate. All are
linear in beta and b, so nothing here needs to know which it is. Each baseline jumps at its own event times. With
several states it may instead be a function of the time since the state was entered. The likelihood of a subject who
enters at E_i and is last seen at T_i is

    integral p(visits | b) p(follow-up from 0 to T_i | b) p(b) db  /  integral P(no event by E_i | b) p(b) db.

==================  ====================================================================================
`cohort`            The data. A late entry's denominator is a pseudo-subject with the sign -1
`terms`             Penalised terms, and coefficients that change with time
`hierarchy`         Groups above the subject, such as centres
`visits`            One marker's visits
`families`          The distributions of a marker
`parameters`        theta, and its named blocks
`jumps`             The baselines' jumps, under Breslow's, Efron's or the interval form for ties
`ties`              The choice among those forms
`last_interval`     The probability of an event that is known only to lie in an interval
`time_basis`        Interpolation of the hazard in time
`points`            The few times at which each subject's hazard is evaluated, and their exposures
`predictors`        Some subjects' visits and points as padded arrays, each a linear function of u
`rules`, `effects`  Quadrature about each subject's mode
`complete`          The complete-data score and information
`louis`             The score and the observed information
`information`       Solving with that information
`start`, `em`       Starting values, and maximum likelihood
`sizes`             The smoothness of each penalised curve, and the groups' variances
`sd_profile`        The profile likelihood of a random effect's sd
`few_subjects`      Small-sample corrections to the standard errors
`drift`             The score test for time-varying effects
`diagnostics`       Measures of identifiability, overdispersion and bias from ties
`paper`             The paper's MPLE and EM, for one marker whose random effects enter one hazard
`prediction`        Dynamic prediction, and its delta-method errors
==================  ====================================================================================

In shapes, "nodes" are values of u, and "1 + effects" is an axis along (1, u).
"""
