import numpy as np
import pytest
from scipy import stats

import hmmcr
from hmmcr import DataError, Encounters, HmmcrWarning, goodness_of_fit
from hmmcr.checks.contingency import independence, pooled

TESTS = {"test3sr": "3.SR", "test3sm": "3.Sm", "test2ct": "2.CT", "test2cl": "2.CL"}


@pytest.mark.parametrize("case", ["gof_dipper_males", "gof_dipper_pooled"])
def test_reference_case(case, reference, dippers):
    def results(**options):
        if case == "gof_dipper_pooled":
            return goodness_of_fit(dippers, by=None, **options).set_index("test")
        return goodness_of_fit(dippers, **options).query("sex == 'male'").set_index("test")

    expected, sums, parts = reference[case]["estimates"], results(), results(components=True)
    for key, test in (TESTS | {"overall": "overall"}).items():
        found = sums.loc[test, ["statistic", "df", "p_value", "signed"]].dropna()
        assert found.tolist() == pytest.approx(expected[key], abs=1e-7), test
    for key, test in TESTS.items():
        assert parts.loc[test, "statistic"].tolist() == expected[f"{key}_by_occasion"]


def test_every_reference_case_is_covered(reference):
    cases = {name for name in reference if name.startswith("gof_")}
    assert cases == {"gof_dipper_males", "gof_dipper_pooled"}


def test_groups_and_data_sets_are_summed(dippers):
    table = goodness_of_fit(dippers).set_index(["sex", "test"])
    sums = table.loc["male", ["statistic", "df"]] + table.loc["female", ["statistic", "df"]]
    assert np.allclose(table.loc["all", ["statistic", "df"]], sums)
    assert table.loc[("all", "overall"), "c_hat"] == pytest.approx(21.338 / 21)

    sets = goodness_of_fit({sex: dippers.subset(sex=sex) for sex in ("male", "female")}, by=None)
    assert sets["statistic"].tolist() == table["statistic"].tolist()
    assert sets["dataset"].unique().tolist() == ["male", "female", "all"]


def test_wolves_show_transience_and_trap_happiness(data_dir):
    table = goodness_of_fit(hmmcr.read(data_dir / "wolf.inp")).set_index("test")
    assert table.loc["3.SR", "signed"] > 2 and table.loc["2.CT", "signed"] < -2
    assert table.loc["overall", "p_value"] < 0.001


def test_later_recaptures_against_a_table_made_by_hand():
    histories = ["10010", "10001", "11010", "01001"]
    table = goodness_of_fit(Encounters(histories, counts=[30, 10, 12, 20]), components=True)
    expected = stats.chi2_contingency([[30, 10], [12, 20]], correction=False)
    found = table.query("test == '2.CL'").iloc[0]
    assert found["statistic"] == pytest.approx(expected.statistic, abs=5e-4)
    assert found["p_value"] == pytest.approx(expected.pvalue)


def test_an_animal_lost_on_capture_is_not_released():
    histories, counts = ["110", "111", "010", "011"], [10, 30, 30, 10]
    with_losses = Encounters([*histories, "110"], counts=[*counts, -25])
    assert goodness_of_fit(with_losses).equals(
        goodness_of_fit(Encounters(histories, counts=counts))
    )


def test_primaries_are_pooled_and_unsampled_occasions_skipped(dippers):
    expected = goodness_of_fit(dippers, by=None)
    doubled = Encounters([f"0{h[0]}{h[1:]}" for h in dippers.histories], secondary=[2] + [1] * 6)
    holed = Encounters([f"{h[:3]}.{h[3:]}" for h in dippers.histories])
    assert goodness_of_fit(doubled).equals(expected) and goodness_of_fit(holed).equals(expected)


def test_sparse_columns_are_pooled_from_the_thinner_end():
    table = np.array([[0.0, 9, 9, 8, 1], [1, 9, 9, 8, 0]])
    assert pooled(table).tolist() == [[9, 9, 9], [10, 9, 8]]
    assert independence(table).df == 2


def test_what_the_tests_cannot_use_is_named():
    with pytest.raises(DataError, match="need at least 3"):
        goodness_of_fit(Encounters(["11", "10"]))
    with pytest.raises(DataError, match="colony"):
        goodness_of_fit(Encounters(["111"]), by="colony")
    with pytest.raises(DataError, match="no group or covariate '3'"):
        goodness_of_fit(Encounters(["111"]), by=3)
    with pytest.warns(HmmcrWarning, match="all codes count as one"):
        goodness_of_fit(Encounters(["AB0", "0BA"]))
    with pytest.warns(HmmcrWarning, match="not sampled when others were"):
        goodness_of_fit(Encounters(["1.1", "111"]))
