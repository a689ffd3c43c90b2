"""Time-varying odds with a distribution-free cluster effect: Garcia, Ma, Marder and Wang (2017).

For member j of cluster i, the paper's equation 1.1 is

    logit P(T_ij <= t | X_ij, Z_ij, R_i(t)) = alpha(X_ij, t) + Z_ij' beta(t) + R_i(t)

Each time is fitted alone, so t is dropped below, as in the paper's section 2.2. Given a cluster's total response,
R_i cancels.

=========================  ====================  ===================================================================
The paper                  Here                  Meaning
=========================  ====================  ===================================================================
i = 1, ..., n              ``cluster``           each row's cluster, numbered from 0 to ``n_clusters - 1``
m_i                        ``size``              the members of a cluster
(B(X_ij)', Z_ij')          a row of ``design``   the spline basis of equation 2.2 and the linear terms: x_ij for short
theta = (a', beta')'       ``coefficients``      those of the design's columns
q = p_1 + p_2              ``n_columns``         their number
eta(X_ij, Z_ij; theta)     ``eta``               x_ij' theta, the linear predictor without R_i
Y_ij                       ``response``          I(T_ij <= t), or a clipped pseudo-value (section 2.1.2)
K_ij = 0 (section S.1.6)   ``replaced``          the rows that hold a pseudo-value; the others are "observed"
W_i                        ``total``             the sum of a cluster's responses (proposition 2)
V_i = (Y_i2, ..., Y_im)    partial sums          what is left to vary, given W_i; we use Y_i1 + ... + Y_ik instead
mu on the range R(v_i)     the measure           counting on observed members, and Lebesgue on replaced ones
E(V_ij | W_i, X_i, Z_i)    ``mean_sums``         its conditional mean, again as partial sums
S_eff(Y_i, X_i, Z_i)       ``scores``            a cluster's conditional score (proposition 3)
=========================  ====================  ===================================================================

`estimators` solves the score equation, `likelihood` gives the score and its derivative, and `chain` gives the
conditional moments that they need. Weighted pairs (`pair_criterion`), and the penalties in `firth` and `roughness`, are
not the paper's. Sections and equations that start with "S" are in the supplement to the paper's preprint.
"""
