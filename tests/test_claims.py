"""Claims are judged to the digits given."""

import pytest

import epifork
from epifork.referee import check

SIVS = epifork.load("discrete-sivs").text
SIS = "I' = b*I*(1 + k*I)*(1 - I) - g*I\nb = 2, g = 0.7, k = 0\nI(0) = 0.1\ninfected: I"


def verdicts(text, *claims):
    """The model's own claims come first, and are left out."""
    return check(epifork.parse("\n".join([text, *(f"claim: {claim}" for claim in claims)])))[-len(claims) :]


def judged(text, wanted):
    assert {verdict.claim: verdict.holds for verdict in verdicts(text, *wanted)} == wanted


def test_the_true_flip_is_accepted_and_the_printed_one_rejected():
    wanted = {
        "flip at beta = 3.607": True,
        "flip at beta = 3.839": False,
        "flip at beta = 3.608": False,
        "flip at beta = 3.6": True,
        "flip at beta = 3.600": False,
        "supercritical flip at beta = 3.60734": True,
        "subcritical flip at beta = 3.607": False,
        "neimark-sacker at beta = 3.607": False,
        "forward transcritical at beta = 1.008": True,
        "transcritical at beta = 0.802": False,
    }
    found = verdicts(SIVS, *wanted)
    assert {verdict.claim: verdict.holds for verdict in found} == wanted
    assert "3.60734463" in found[1].computed
    assert "flip" in found[7].computed


def test_r0_as_a_number():
    judged(SIS, {"R0 = 2.857": True, "R0 = 2.86": True, "R0 = 2.85": False, "R0 = 2.8570": False, "R0 = 20/7": True})


def test_a_number_exactly_between_two_roundings_allows_both():
    judged(SIS.replace("0.7", "1.6"), {"R0 = 1.2": True, "R0 = 1.3": True, "R0 = 1.4": False})


def test_r0_as_a_formula_cannot_pass_by_coincidence():
    judged(SIS, {"R0 = b/g": True, "R0 = g/b": False, "R0 = b^2/(2*g)": False, "R0 = b*(1 + k)/g": False})


def test_a_formula_may_use_the_disease_free_state():
    text = "S' = B - m*S - b*S*I\nI' = b*S*I - I\nB = 3, m = 2, b = 5\ninfected: I"
    judged(text, {"R0 = b*S": True, "R0 = b*B/m": True, "R0 = 1.5*b": False})


def test_solutions_with_their_state_and_stability():
    judged(
        SIS,
        {
            "stable endemic at I = 0.65": True,
            "stable endemic at I = 0.66": False,
            "unstable endemic": False,
            "unstable disease-free": True,
            "stable disease-free": False,
            "stable disease-free at b = 0.5": True,
            "endemic at b = 0.5": False,
            "extinct": False,
        },
    )


def test_either_of_two_endemic_states_may_be_claimed():
    text = SIS.replace("b = 2, g = 0.7, k = 0", "b = 0.8, g = 1, k = 4")
    wanted = {"stable endemic": True, "unstable endemic at I = 0.095": True, "stable endemic at I = 0.095": False}
    judged(text, wanted | {"fold at b = 0.640": True, "fold at b = 0.640, I = 0.5": False})


def test_a_point_outside_the_models_range_or_in_another_parameter():
    wanted = {
        "transcritical at b = 0.70": True,
        "transcritical at g = 2.0": True,
        "backward transcritical at b = 0.7": False,
    }
    judged(SIS + "\nvary: b = 1 .. 3", wanted | {"backward transcritical at b = 0.70, k = 3": True})


def test_what_cannot_be_decided_is_not_called_false():
    judged(SIS.replace("b = 2", "b = 0.7"), {"stable disease-free": None})
    judged("x' = -x(t - 1) + a*cos(t)\na = 1", {"hopf at a = 1": None})


def test_a_model_with_no_claim_is_refused():
    with pytest.raises(epifork.ModelError, match="claim:"):
        check(epifork.parse(SIS))
