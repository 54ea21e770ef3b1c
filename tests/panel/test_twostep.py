"""Two-step FGLS against its steps, taken one by one."""

import numpy as np
import pytest

import arpanel as ap
import dense
from support import FIRM_YEAR, GRUNFELD, close, reference


@pytest.fixture
def data():
    return reference("grunfeld_gaps.csv").assign(one=1.0, w=lambda d: 1 / d.value)


def twostep(data, **keywords):
    return ap.fit(
        GRUNFELD, data, **FIRM_YEAR, **{"effects": "none", "method": "twostep"} | keywords
    )


def own_rhos(data, root=1.0):
    """Each firm's regression of its residuals on those a year before, and its count of pairs."""
    z = data[["one", "value", "capital", "inv"]].mul(root, axis=0).to_numpy()
    data = data.assign(e=dense.least_squares(z[:, :-1], z[:, -1])[2])
    pairs = data.merge(data.assign(year=data.year + 1), on=["firm", "year"]).groupby("firm")
    rhos = pairs.apply(lambda p: p.e_x @ p.e_y / (p.e_y @ p.e_y), include_groups=False)
    return rhos.clip(-1, 1), pairs.size()


def test_rho_is_the_average_by_pairs(data):
    res = twostep(data)
    close(res.rho, np.average(own_rhos(data)[0], weights=own_rhos(data)[1]))
    close(res.params, ap.fit(GRUNFELD, data, **FIRM_YEAR, effects="none", rho=res.rho).params)
    assert twostep(data, first_observation="drop").rho == res.rho
    assert "TWOSTEP (regress)" in res.summary()


def test_weights_scale_the_residuals(data):
    rhos, pairs = own_rhos(data, np.sqrt(data.w))
    close(twostep(data, weights="w").rho, np.average(rhos, weights=pairs))


def test_groups_average_their_own_entities(data):
    rhos, pairs = own_rhos(data)
    found = twostep(data.assign(half=data.firm % 2), rho_by="half").rho_by_level
    close(found, (rhos * pairs).groupby(rhos.index % 2).sum() / pairs.groupby(rhos.index % 2).sum())


def test_a_rho_of_one_is_noted(data):
    assert own_rhos(data)[0].max() == 1
    with pytest.warns(ap.ArpanelWarning, match="rho is estimated on its boundary.*firm"):
        res = twostep(data, rho_by="firm")
    close(res.rho_by_level, own_rhos(data)[0])


def test_each_entity_is_divided_by_its_root_mean_square(data):
    plain, res = twostep(data), twostep(data, variance="C(firm)")
    sizes = np.sqrt(data.assign(e=plain.whitened_resid**2).groupby("firm").e.transform("mean"))
    z = data[["one", "value", "capital", "inv"]].div(sizes, axis=0).to_numpy()
    scaled = dense.Data(z[:, -1], z[:, :-1], data.firm.to_numpy(), data.year.to_numpy())
    close(res.params, dense.gls(scaled, plain.rho, 0)[0])


@pytest.mark.parametrize("effects", ["random", "fixed"])
def test_with_effects_rho_is_from_the_within_residuals(grunfeld, effects):
    within = grunfeld - grunfeld.groupby("firm").transform("mean")
    e = dense.least_squares(within[["value", "capital"]].to_numpy(), within.inv.to_numpy())[2]
    e = e.reshape(10, 20)
    close(twostep(grunfeld, effects=effects).rho, 1 - (np.diff(e) ** 2).sum() / (2 * (e**2).sum()))


@pytest.mark.parametrize("effects", ["random", "fixed", "none"])
def test_absorbed_effects_are_dummies(data, effects):
    keywords = {"effects": effects, "method": "twostep", **FIRM_YEAR}
    dummies = ap.fit(GRUNFELD + " + C(year)", data, **keywords)
    close(
        twostep(data, effects=effects, absorb="year").params,
        dummies.params[["value", "capital"]],
        1e-7,
    )
