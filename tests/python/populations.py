"""Population models: three for real dosing records, and one for simulated subjects."""

import numpy as np

import odevar as ov
from hard_targets import SHARED

ORAL = {"gut": "-ka * gut", "body": "ka * gut - CL * body / V"}
ORAL_CENTRES = {"ka": 0.0, "CL": 1.0, "V": 3.5}  # of the priors of the logs


def hyperpriors(centres):
    return {f"log_{name}": f"normal({centre}, 1)" for name, centre in centres.items()} | {
        f"omega_{name}": "halfnormal(0.5)" for name in centres
    }


def lognormal_effects(names):
    return {name: f"lognormal(log_{name}, omega_{name})" for name in names}


def oral(subjects, spelled_out=False):
    """One compartment with first-order absorption, and additive noise."""
    define, own = {}, lognormal_effects(ORAL_CENTRES)
    if spelled_out:
        define = {name: f"exp(log_{name} + omega_{name} * z_{name})" for name in own}
        own = {f"z_{name}": "normal(0, 1)" for name in own}
    model = ov.Model(ORAL, {"gut": 0, "body": 0}, define=define)
    params = hyperpriors(ORAL_CENTRES) | {"noise": "halfnormal(1)"} | own
    return ov.Problem(model, subjects, {"DV": ov.Normal("body / V", "noise")}, params, own=own)


def theophylline(spelled_out=False):
    return oral(ov.read_nonmem(SHARED / "theophylline.csv", "gut"), spelled_out)


def phenobarbital():
    subjects = ov.read_nonmem(SHARED / "phenobarbital.csv", "body", covariates=["WT", "APGR"])
    model = ov.Model({"body": "-CL * body / V"}, {"body": 0}, define={"conc": "body / V"})
    params = {
        "theta1": "lognormal(log(0.005), 1)",
        "theta2": "lognormal(0, 1)",
        "theta3": "uniform(-0.5, 1)",
        "omega_CL": "halfnormal(0.5)",
        "omega_V": "halfnormal(0.5)",
        "noise": "halfnormal(0.5)",
        "CL": "lognormal(log(theta1 * WT), omega_CL)",
        "V": "lognormal(log(theta2 * WT * (1 + theta3 * (APGR < 5))), omega_V)",
    }
    observe = {"DV": ov.Normal("conc", "noise * conc")}
    return ov.Problem(model, subjects, observe, params, own=["CL", "V"])


WARFARIN_CENTRES = {"ktr": 0, "ka": 0, "CL": -2, "V": 2, "EC50": 0, "kout": -3, "E0": 4.6}


def warfarin():
    """A transit compartment, and a turnover of clotting activity that the drug inhibits."""
    rates = {
        "depot": "-ktr * depot",
        "gut": "ktr * depot - ka * gut",
        "body": "ka * gut - CL * conc",
        "activity": "kout * (E0 * (1 - Emax * conc / (EC50 + conc)) - activity)",
    }
    x0 = {"depot": 0, "gut": 0, "body": 0, "activity": "E0"}
    define = {"conc": "body / V", "Emax": "1 / (1 + exp(-odds))"}
    own = lognormal_effects(WARFARIN_CENTRES) | {"odds": "normal(log_odds, omega_odds)"}
    noises = {"added": "halfnormal(1)", "share": "halfnormal(0.5)", "noise": "halfnormal(10)"}
    observe = {
        "cp": ov.Normal("conc", "sqrt(added^2 + (share * conc)^2)"),
        "pca": ov.Normal("activity", "noise"),
    }
    params = hyperpriors(WARFARIN_CENTRES | {"odds": 3}) | noises | own
    subjects = ov.read_nonmem(SHARED / "warfarin.csv", "depot")
    return ov.Problem(ov.Model(rates, x0, define=define), subjects, observe, params, own=own)


def oral_curve(t, ka, clearance, volume, dose=320):
    rate = clearance / volume
    return dose * ka / (volume * (ka - rate)) * (np.exp(-rate * t) - np.exp(-ka * t))


def simulated(count, rng, logs=(0.45, 1.0, 3.45), omegas=(0.6, 0.27, 0.13), noise=0.7):
    """Subjects for `oral`, from the closed form, and their true (ka, CL, V)."""
    t = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    own = np.exp(rng.normal(logs, omegas, (count, 3)))
    dose = [ov.Event(0, add={"gut": 320})]
    values = (rng.normal(oral_curve(t, *each), noise) for each in own)
    return [ov.Experiment(ov.Data(t, {"DV": y}), events=dose) for y in values], own


NONMEM = SHARED / "nonmem"
AD3TR4_CENTRES = {"CL": 1.5, "V1": 1.5, "Q": 1, "V2": 2}


def ad3tr4(ids=range(1, 101), params=None):
    """Two compartments after a bolus, with log-normal noise that is censored below exp(-3.5)."""
    table = np.genfromtxt(NONMEM / "ad3tr4.csv", delimiter=",", skip_header=1, names=True)
    limit, subjects = np.exp(-3.5), {}
    for number in ids:
        rows = table[(table["ID"] == number) & (table["EVID"] == 0)]
        values = {"y": np.maximum(rows["CONC"], limit)}
        subjects[str(number)] = ov.Data(rows["TIME"], values, censored={"y": rows["CONC"] < limit})
    flow = "Q * (A / V1 - B / V2)"
    model = ov.Model({"A": f"-CL * A / V1 - {flow}", "B": flow}, {"A": 100, "B": 0})
    own = lognormal_effects(AD3TR4_CENTRES)
    params = params or hyperpriors(AD3TR4_CENTRES) | {"sd": "halfnormal(1)"} | own
    return ov.Problem(model, subjects, {"y": ov.LogNormal("A / V1", "sd")}, params, own=own)


BOLUS_CENTRES = {"V": 4, "VM": 7, "KM": 5, "Q": 1, "V2": 4}


def saturable_bolus():
    """Two compartments with Michaelis-Menten elimination, and proportional noise."""
    subjects = ov.read_nonmem(NONMEM / "Bolus_2CPTMM.csv", "A")
    flow = "Q * (conc - B / V2)"
    rates = {"A": f"-VM * conc / (KM + conc) - {flow}", "B": flow}
    model = ov.Model(rates, {"A": 0, "B": 0}, define={"conc": "A / V"})
    own = lognormal_effects(BOLUS_CENTRES)
    params = hyperpriors(BOLUS_CENTRES) | {"noise": "halfnormal(0.5)"} | own
    return ov.Problem(model, subjects, {"DV": ov.Normal("conc", "noise * conc")}, params, own=own)
