"""Time-varying odds with normal random effects and penalised smooths.

The paper is Garcia, Marder and Wang, "Time-varying proportional odds model for mega-analysis of clustered event
times". Equation and section numbers in this folder are its own. Every function works at one time t0, where the model
(equations 2.1 and 2.4) is

    link(theta) = X xi + W r,    r ~ Normal(0, Omega) in each cluster.

==================================  ==========  ===========================  =========
the paper                           formulas    our name                     shape
==================================  ==========  ===========================  =========
event type e of subject i, study s              a row                        n of them
subject i of study s                            a cluster, `cluster`         c of them
Y_eis(t0), or its pseudo-value      y           `response`, `pseudo`         (n,)
indicators, Z_eis and B_esk(X_eis)  X           `design`                     (n, p)
xi(t0)                              xi          `coefficients`               (p,)
W_eis                               W           `random`                     (n, q)
R_is(t0), r_is                      r           `effects`                    (c, q)
Omega(t0)                           Omega       `covariance`                 (q, q)
its lower triangle                  omega       `triangle`                   (k,)
eta_eis                             X xi        `fixed_predictor`            (n,)
eta_eis + R_is' W_eis               X xi + W r  `predictor`                  (n,)
theta_eis(t0)                       theta       `mean`, in DPQL              (n,)
F_es(t0 | x, z, w)                  F           `mean`, in two-stage         (n,)
h(u) = u (1 - u)                    h           `binomial_variance`          (n,)
the sum of d_eis                                `deviance`
lambda_esk, where it is chosen      lambda      exp(`log_smoothing`)         (m,)
K_esk                               K           a row of `Penalty.blocks`    (p,)
the sum of lambda_esk K_esk         S           `ridge`, its diagonal        (p,)
==================================  ==========  ===========================  =========

The paper leaves the algorithm to mgcv, so it has no symbols for these:

==================================  ==========  ===========================  =========
what                                formulas    our name                     shape
==================================  ==========  ===========================  =========
the residual scale                  phi         `scale`
Omega / phi                         Psi         `relative_covariance`        (q, q)
the working response                u           `working_response`           (n,)
the working weights                 D           `weights`, its diagonal      (n,)
var(u) / phi = D^-1 + W Psi W'      V           never formed
the coefficients' information       N           `information`                (p, p)
(N + S)^-1                          H^-1        `inverse`                    (p, p)
effective degrees of freedom        tau         `edf`
==================================  ==========  ===========================  =========

`dpql` is the paper's estimator, built on `working_model` and `variance_components`. `two_stage` is a consistent one
that is not from the paper, built on `marginal` and `pair_likelihood`. Both take a `problem`, and choose their
`smoothing` by one of the `criteria`. `../smoothing_bias.py` widens their errors for that choice, and
`cluster_information` gives the intervals of a variance and the size of DPQL's bias. `score_variance` is the model's
variance of two-stage's equation, and `cluster_effects` predicts each group's own effects.
"""
