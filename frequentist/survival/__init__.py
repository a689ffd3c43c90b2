"""Kaplan-Meier curves, pseudo-values, censoring weights, and the accuracy of predicted risks.

The pseudo-values are those of two papers. "The robust odds paper" is Garcia, Ma, Marder and Wang (2017), section
2.1.2, and "the mixed odds paper" is Garcia, Marder and Wang (2019), section 2.3. Neither numbers these equations.

===================  ==================  ==========================  ================================================
Robust odds paper    Mixed odds paper    Here                        Meaning
===================  ==================  ==========================  ================================================
min(T_ij, C_ij)      min(T_eis, C_eis)   ``outcome.time``            the end of a row's follow-up
Delta_ij = 1         Delta_eis = 1       ``outcome.event``           it ended in an event
Delta_ij = 0         Delta_eis = 0       ``outcome.censored``        it ended in censoring
t_0                  t_0                 ``t``, one of ``times``     the time at which the risk is modelled
I(T_ij <= t_0)       I(T_eis <= t_0)     ``outcome.event_by(t)``     the state at t, where ``outcome.known_at(t)``
i                    i, s                ``cluster``                 the unit of dependence
j; U = k             e, s; U = u         ``group``                   the rows that share a Kaplan-Meier curve
M, n or n_k          n_s, N or n_su      ``n``                       the rows in a group
S-hat = 1 - F-hat    S-hat = 1 - F-hat   ``kaplan_meier``            survival
Y*_ij, Y-dagger_ij   Y^D_eis, Y^I_eis    ``pseudo_values``           the jackknife values of F-hat
Y_ij(t_0)            Y_eis(t_0)          ``replace_censored``        the response: the state, or else a pseudo-value
a continuous U       a continuous U      ``Kernel.covariate``        what censoring depends on
===================  ==================  ==========================  ================================================

The papers mention kernel weights and give no formula, so `kernel` is ours. `censoring`, which weights pairs of rows
by the chance G of staying uncensored, `pairs`, `diagnostics` and `accuracy` are from neither paper.

At a tied time, events come before censorings. The pseudo-values and the censoring weights allow for competing causes
and sampling weights, and not for delayed entry or intervals. `censoring_model` lets G depend on several covariates.
"""
