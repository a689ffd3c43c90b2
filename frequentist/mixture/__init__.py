"""Transformation models whose subgroup is known only as a probability.

The paper is Wang, Ma and Wang, "Predicting disease risk by transformation models in the presence of unspecified
subgroup membership". Its equation 1 is the model in subgroup j:

    H(T) = -x'beta - z'alpha_j + e_j

| the paper | here | shape |
|---|---|---|
| n, p, K | rows, subgroups, distinct event times | |
| y_i, delta_i | `Sample.outcome`: its `time` and `event` | (rows,) |
| q_ij | `Sample.membership` | (rows, subgroups) |
| x_i, z_i | `Sample.design`, side by side after a column of ones | (rows, columns) |
| theta = (beta, alpha_1, ..., alpha_p) | `coefficients` | (coefficients,) |
| x_i'beta + z_i'alpha_j | `design[i] @ maps[j] @ coefficients`, the linear predictor eta_ij | |
| f_j, 1 - F_j | `Sample.laws[j]`: its `log_density` and `log_survival` | |
| t_1, ..., t_K | `Likelihood.steps.times` | (event times,) |
| H(t_1), ..., H(t_K) | `levels` | (event times,) |
| Phi = exp(H), and its jumps phi_k | `exp(levels)`, and `jumps` | (event times,) |
| gamma = (theta, H(t_1), ..., H(t_K)) | `Parameters` | |
| t = H(y_i) + eta_ij, in appendix A.1 | `residual`, written u_ij | (subgroups, rows) |
| the integral of a_ij, over its sum in j | `posterior` | (subgroups, rows) |
| the integral of r_ij a_ij, over that sum, times exp(eta_ij) | `Expectations.risk_weight` | (subgroups, rows) |
| u_1, ..., u_m and r_1, ..., r_m, in section 3 | the groups of `membership_groups`, and their sizes | |
| (none) d_k, the events at t_k | `Likelihood.ties` | (event times,) |

| module | job | in the paper |
|---|---|---|
| `sample` | the data | section 2 |
| `laws` | the error laws | section 2.1 |
| `likelihood` | the log-likelihood, its score and its information | section 2.2 |
| `em` | the EM algorithm | section 2.2, equations 2 and 3 |
| `npmle`, `newton`, `banded` | the same maximum by Newton's method, in linear time | not there |
| `covariance` | the inverse information, and the sandwich | theorem 1 |
| `risk` | a risk along a path of covariates, and its derivatives | not there |
| `constrained` | the profile likelihood | section 2.4 |
| `subjects` | the likelihood when rows share a subgroup: competing risks, and histories | not there |
| `intervals`, `convex_minorant` | the likelihood of interval-censored events, and its maximum | not there |
| `grouped` | the likelihood of times in whole units, where an event at t gives S(t-) - S(t) | not there |
| `marginal`, `points`, `sums`, `adaptive` | the likelihood with random effects or probands | not there |
| `effects`, `hierarchy` | its parameters, and its maximum | not there |
| `membership` | subgroups whose probabilities are estimated, or inherited | section 6 asks for it |
| `propagation`, `given_family` | effects correlated by kinship; each person's law given their family | not there |
| `residuals` | residuals, and the test that coefficients are constant | not there |
| `firth`, `efron` | the penalised estimate, and Efron's ties, where the model is Cox's | not there |
| `leverage` | each cluster's leverage on each coefficient, and the sandwich's correction for it | not there |
| `groupwise` | the average of a fit for each membership vector | section 3 |

Ties, delayed entry, strata, weights and clusters are not in the paper. Each function says where it departs from it.
"""
