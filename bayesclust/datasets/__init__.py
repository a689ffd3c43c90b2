"""Real data sets, from the R package survival (Terry Therneau; LGPL 2 or later).

Each function returns a new data frame. ``status`` is 1 for an event, 0 for censoring and 2 for a competing event. Other
0/1 columns are named for what 1 means.
"""

from importlib import resources

import pandas as pd

__all__ = [
    "cgd",
    "colon",
    "mgus2",
    "mgus2_states",
    "pbc",
    "pbc_causes",
    "pbc_hepato",
    "pbc_incomplete",
    "pbc_markers",
    "pbcseq",
    "rats",
    "retinopathy",
    "veteran",
    "wilms",
]


def _read(name: str) -> pd.DataFrame:
    with (resources.files(__name__) / "data" / f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)


def retinopathy() -> pd.DataFrame:
    """Return 197 pairs of eyes: months to loss of vision, with one eye of each ``id`` treated by laser (``trt``).

    From the Diabetic Retinopathy Study; Huster, Brookmeyer and Self (1989).

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``time``, ``status``, ``trt``, ``age``, ``adult``, ``argon`` and ``risk``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> eyes = bc.datasets.retinopathy()
    >>> eyes.groupby("trt")["status"].sum().to_dict()
    {0: 101, 1: 54}
    """
    return _read("retinopathy")


def rats() -> pd.DataFrame:
    """Return 100 litters of three rats: time to tumour, with one of each ``litter`` given a drug (``rx``).

    From Mantel, Bohidar and Ciminera (1977).

    Returns
    -------
    pandas.DataFrame
        Columns ``litter``, ``time``, ``status``, ``rx`` and ``female``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> rats = bc.datasets.rats()
    >>> rats.groupby("rx")["status"].sum().to_dict()
    {0: 21, 1: 21}
    """
    return _read("rats")


def cgd() -> pd.DataFrame:
    """Return 128 patients in 13 centres, in 203 (start, stop] rows: days to each serious infection.

    A trial of interferon gamma (``trt``) in chronic granulomatous disease. From the International CGD Cooperative Study
    Group; Fleming and Harrington (1991).

    Returns
    -------
    pandas.DataFrame
        Columns ``centre``, ``id``, ``start``, ``stop``, ``status``, ``trt`` and ``age``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> rows = bc.datasets.cgd()
    >>> rows.groupby("trt")["status"].sum().to_dict()
    {0: 56, 1: 20}
    """
    return _read("cgd")


def colon() -> pd.DataFrame:
    """Return 929 colon cancer patients, with a row for each ``event``: days to recurrence, and to death.

    From Laurie et al. (1989) and Moertel et al. (1990, 1995).

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``event``, ``time``, ``status``, ``is_death``, ``lev``, ``lev5fu``, ``male``, ``age``,
        ``nodes`` and ``obstruct``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> patients = bc.datasets.colon()
    >>> patients.groupby("event")["status"].sum().to_dict()
    {'death': 452, 'recurrence': 468}
    """
    return _read("colon")


def veteran() -> pd.DataFrame:
    """Return 137 lung cancer patients: days to death, with ``trt`` for the test therapy.

    From Kalbfleisch and Prentice (1980).

    Returns
    -------
    pandas.DataFrame
        Columns ``time``, ``status``, ``trt``, ``karno``, ``age``, ``diagtime``, ``prior`` and ``celltype``, with
        its indicators ``smallcell``, ``adeno`` and ``large``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> patients = bc.datasets.veteran()
    >>> patients.groupby("trt")["status"].sum().to_dict()
    {0: 64, 1: 64}
    """
    return _read("veteran")


def pbc() -> pd.DataFrame:
    """Return 312 patients with primary biliary cirrhosis: years to death, which a transplant censors.

    From the Mayo Clinic; Murtaugh et al. (1994), and Therneau and Grambsch (2000). Their visits are in `pbcseq`.

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``time``, ``status``, ``transplant``, ``trt``, ``female``, ``age``, ``exit_age``, ``edema0``,
        ``albumin0``, ``log_bili0`` and ``block``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> patients = bc.datasets.pbc()
    >>> patients[["status", "transplant"]].sum().to_dict()
    {'status': 140, 'transplant': 29}
    """
    return _read("pbc")


def pbcseq() -> pd.DataFrame:
    """Return the 1945 visits of the `pbc` patients; ``time`` is in years since enrolment.

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``time``, ``hepato``, ``ascites``, ``spiders``, ``n_signs``, ``log_bili`` and ``platelet``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> visits = bc.datasets.pbcseq()
    >>> visits["id"].nunique()
    312
    """
    return _read("pbcseq")


def pbc_causes() -> pd.DataFrame:
    """Return the `pbc` patients, with years to death (1) or to a transplant (2). R's ``pbcseq`` has the reverse codes.

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``time``, ``status``, ``trt``, ``female`` and ``age``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> bc.datasets.pbc_causes()["status"].value_counts().to_dict()
    {0: 143, 1: 140, 2: 29}
    """
    return _read("pbc_causes")


def pbc_markers() -> pd.DataFrame:
    """Return the 1945 visits of the `pbc` patients, with three blood tests and two signs, some of them missing.

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``time``, ``bili``, ``log_bili``, ``albumin``, ``protime``, ``hepato`` and ``ascites``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> bc.datasets.pbc_markers()[["albumin", "hepato"]].count().to_dict()
    {'albumin': 1945, 'hepato': 1884}
    """
    return _read("pbc_markers")


def wilms() -> pd.DataFrame:
    """Return 4028 children with Wilms' tumour: days to relapse, and histology read locally and centrally.

    From the National Wilms Tumor Study; Breslow and Chatterjee (1999). The columns ``p_unfavourable`` and
    ``p_favourable`` are derived, as if central histology were known only for the random ``subcohort``. There they
    are 0 or 1, and elsewhere the subcohort's share with that central reading, given the local one.

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``time``, ``status``, ``unfavourable_local``, ``unfavourable_central``, ``stage``,
        ``age_months``, ``study``, ``subcohort``, ``p_unfavourable`` and ``p_favourable``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> children = bc.datasets.wilms()
    >>> children[["status", "subcohort"]].sum().to_dict()
    {'status': 571, 'subcohort': 668}
    """
    children = _read("wilms")
    in_subcohort = children["subcohort"] == 1
    share_by_local_reading = children[in_subcohort].groupby("unfavourable_local")["unfavourable_central"].mean()
    chance_given_local = children["unfavourable_local"].map(share_by_local_reading)
    chance = chance_given_local.mask(in_subcohort, children["unfavourable_central"])
    return children.assign(p_unfavourable=chance, p_favourable=1 - chance)


def mgus2() -> pd.DataFrame:
    """Return 1384 patients with monoclonal gammopathy: months to progression (1), or to death without it (2).

    From the Mayo Clinic; Kyle et al. (2002).

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``time``, ``status``, ``age``, ``male``, ``mspike`` and ``hgb``. The last two have gaps.

    Examples
    --------
    >>> import bayesclust as bc
    >>> bc.datasets.mgus2()["status"].value_counts().sort_index().to_dict()
    {0: 409, 1: 115, 2: 860}
    """
    return _read("mgus2")


def mgus2_states() -> pd.DataFrame:
    """Return the patients of `mgus2` as rows of illness and death, in months: 1 is progression, and 2 is death.

    From the Mayo Clinic; Kyle et al. (2002). A progression in the last month of follow-up is not counted.

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``start``, ``stop``, ``status``, ``age`` and ``male``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> bc.datasets.mgus2_states()["id"].nunique()
    1384
    """
    return _read("mgus2_states")


def pbc_incomplete() -> pd.DataFrame:
    """Return all 418 patients with primary biliary cirrhosis at entry, with their missing values: years to death.

    From the Mayo Clinic; Therneau and Grambsch (2000).

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``time``, ``status``, ``age``, ``female``, ``bili``, ``albumin``, ``chol``, ``copper``,
        ``platelet``, ``hepato`` and ``stage``. The last five have gaps.

    Examples
    --------
    >>> import bayesclust as bc
    >>> int(bc.datasets.pbc_incomplete()["chol"].isna().sum())
    134
    """
    return _read("pbc_incomplete")


def pbc_hepato() -> pd.DataFrame:
    """Return 142 patients of `pbc` with no enlarged liver at entry: the days of the visits around its first finding.

    Derived from `pbcseq`: Mayo Clinic; Murtaugh et al. (1994). ``right`` is missing if it was never found.

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``left``, ``right``, ``trt``, ``age`` and ``log_bili0``.

    Examples
    --------
    >>> import bayesclust as bc
    >>> int(bc.datasets.pbc_hepato()["right"].isna().sum())
    49
    """
    return _read("pbc_hepato")


def __dir__() -> list[str]:
    return list(__all__)
