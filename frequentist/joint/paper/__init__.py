"""The estimators of Choi, Cai and Zeng: their MPLE, the EM that they compare it with, and Louis's errors.

They fit the special case of `frequentist.joint` that the paper treats: one marker of a canonical family, whose random
effects enter one hazard, with no delayed entry. This package keeps the paper's notation and equation numbers.
`bayesclust.joint.fit.paper` builds its arrays and converts its estimates, so results and predictions are shared.

Given subject i's effects b_i ~ N(0, Sigma_b), the marker follows an exponential family (equation 2.1) with

    eta_ij = X_ij beta + X~_ij b_i,

and the hazard in stratum s is (equation 2.2)

    lambda_s(t) exp{Z~_i(t) (psi o b_i) + Z_i(t) gamma},

where o multiplies term by term. The paper lets Z~ be any design of the right width. Here it is X~, read at time t.

==================  ========================================  =====================================
paper               here                                      shape
==================  ========================================  =====================================
Y_ij                ``Marker.values``                         (visits,)
X_ij                ``Marker.fixed``                          (visits, fixed)
X~_ij               ``Marker.random``                         (visits, terms)
B, B', B''          a family's ``log_kernel``, ``moments``
A(D(t; phi))        ``Parameters.dispersion``                 1 if the family has none
w_ij                ``Derivatives.weight``                    (visits,)
V_i, Delta_i        ``Cohort.outcome``: ``time``, ``event``   (rows,); a subject's last row
S_i                 ``Cohort.stratum``                        (rows,)
Z_i(t)              ``Cohort.covariates``                     (rows, covariates)
Z~_i(t)             ``SharedEffects.design``                  (subjects, time nodes, terms)
Delta_i Z~_i(V_i)   ``SharedEffects.event_design``            (subjects, terms)
b_i, d_b            ``effects``, ``Cohort.n_terms``           (subjects, terms)
b~_i                ``modes``                                 (subjects, terms)
beta, gamma, psi    the same, in ``Parameters``               (fixed,), (covariates,), (associated,)
Sigma_b             ``Parameters.covariance``                 (terms, terms)
theta               ``Layout.pack``, in another order         (theta,)
Lambda_s{t}         ``jumps``                                 (jumps,), by stratum and then time
-kappa_i(b)         ``ConditionalEffects.evaluate``           (subjects, nodes)
U_c                 ``expectation.complete_scores``           (subjects, nodes, theta)
E[B_c]              ``louis.complete_information``
I                   ``louis.observed_information``
==================  ========================================  =====================================

A row is an interval of one subject's follow-up, over which Z_i(t) is constant. "Nodes" are values of the effects at
which an integral is evaluated. "Time nodes" t_m are the few times at which the effects' share of the hazard is
evaluated (see `frequentist.joint.time_basis`). With them, the cumulative hazard in equation 3.3 is a short sum,

    integral_0^V_i exp{Z~_i(u) (psi o b) + Z_i(u) gamma} dLambda_s(u) = sum_m H_im r_im(b),

in two quantities for which the paper has no symbol:

==================  ========================================  =====================================
H_im                ``exposure``: the hazard at b = 0         (subjects, time nodes)
r_im(b)             ``frailty``: exp{Z~_i(t_m) (psi o b)}     (subjects, nodes, time nodes)
==================  ========================================  =====================================

`mple` is the paper's estimator. `em` is maximum likelihood, and `louis` gives the errors of both.
"""
