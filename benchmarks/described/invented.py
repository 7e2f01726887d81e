"""Four small systems that were invented for this benchmark, so that no textbook has their formulas.

Each is a function of a design, a generator and a number of replications, and returns an array for
each output.
"""

import numpy as np


def _logistic(x):
    return 0.5 + 0.5 * np.tanh(x / 2)


def kiln(design, rng, n):
    """The profit on a firing of a pottery kiln, in which each pot meets its own heat."""
    pots, ramp, peak, soak, damper = (design[k] for k in ("pots", "ramp", "peak", "soak", "damper"))
    matures, window, price = {
        "ash": (1262, 30, 31),
        "celadon": (1238, 17, 40),
        "slip": (1195, 42, 22),
    }[design["glaze"]]
    crowding = pots / 120
    unevenness = 7 + 46 * crowding**2 * (1.15 - damper) + 0.05 * ramp * np.exp(-soak / 50)
    heat = peak + 16 * np.log1p(soak / 25) - 0.06 * ramp + rng.normal(0, 5, (n, 1))
    heat = heat + unevenness * rng.normal(size=(n, 120))
    damp = rng.lognormal(0, 0.2, (n, 1))
    cracked = rng.random((n, 120)) < _logistic((ramp * damp * (1 + 0.3 * crowding) - 215) / 32)
    misfired = np.abs(heat - matures) > window
    hours = peak / ramp + soak / 60
    fuel = hours * 26 * (peak / 1200) ** 4 * (1 + 2.2 * damper**2) * rng.lognormal(0, 0.08, n)
    sold = (~cracked & ~misfired)[:, :pots].sum(axis=1)
    return {
        "profit": price * sold - 6 * pots - fuel,
        "cracked": cracked[:, :pots].mean(axis=1),
        "misfired": misfired[:, :pots].mean(axis=1),
        "fuel": fuel,
    }


def oysters(design, rng, n):
    """The profit on a bag of oysters, grown month by month in a bay with storms."""
    density, depth, tumbles = design["density"], design["depth"], design["tumbles"]
    months, mesh = design["months"], design["mesh"]
    food = rng.lognormal(0, 0.15, (40, n)) * rng.lognormal(0, 0.1, n)
    storms, crabs = rng.exponential(1, (40, n)), rng.exponential(1, n)
    alive, size, fouling = np.full(n, float(density)), np.full(n, 12.0), np.zeros(n)
    for month in range(months):
        flow = mesh / (mesh + 5) * (1 - fouling)
        share = 1 / (1 + alive * (size / 80) ** 2 / (190 * flow))
        appetite = np.exp(-depth / 5) * np.exp(-0.045 * tumbles)
        size = size + 0.17 * (125 - size) * food[month] * share * appetite
        fouling = (fouling + 0.3 * np.exp(-depth / 3) * (1 - fouling)) * np.exp(-0.45 * tumbles)
        eaten = 0.05 * crabs * depth * _logistic((2.2 * mesh - size) / 4)
        alive = alive * np.exp(-0.012 - eaten - 0.045 * storms[month] ** 2 * np.exp(-depth / 0.55))
    cupped = 0.62 + 0.38 * (1 - np.exp(-tumbles / 1.6))
    price = 0.9 * cupped * _logistic((size - 72) / 4) * (1 - 0.5 * _logistic((size - 98) / 4))
    return {"profit": alive * price - 0.2 * density - months * (1.6 + 0.55 * tumbles)}


def forum(design, rng, n):
    """The margin of a members' forum after 40 weeks of moderation by a filter and by people."""
    strictness, moderators = design["strictness"], design["moderators"]
    probation, appeals, adverts = design["probation"], design["appeals"], design["adverts"]
    members, trolls, margin = np.full(n, 900.0), np.full(n, 15.0), np.zeros(n)
    raids = rng.exponential(1, (40, n)) ** 2
    interest = rng.lognormal(0, 0.2, (40, n)) * rng.lognormal(0, 0.08, n)
    caught, mistaken = 1 - (1 - strictness) ** 2.5, 0.16 * strictness**3
    for week in range(40):
        abuse, wronged = 9 * trolls * (1 - caught), 3 * members * mistaken
        reviewed = 1 - np.exp(-22 * moderators * (1 - appeals) / (abuse + 1))
        restored = 1 - np.exp(-30 * moderators * appeals / (wronged + 1))
        toxicity = abuse * (1 - 0.8 * reviewed) / (3 * members + 1)
        joining = (12 + 3.2 * np.sqrt(adverts) + 0.012 * members) * interest[week]
        leaving = 0.018 + 0.9 * toxicity + 0.7 * mistaken * (1 - restored)
        members = members * np.exp(-leaving) + joining * np.exp(-probation / 26)
        arriving = (3 + 0.02 * adverts) * raids[week] * (0.15 + 0.85 * np.exp(-probation / 3.5))
        trolls = trolls * (0.97 - 0.4 * reviewed) + arriving
        margin += 1.5 * members - 85 * moderators - adverts
    return {"margin": margin / 40}


def bats(design, rng, n):
    """The revenue that a wind farm gives up to spare bats, over 60 summer nights."""
    # A night has five periods, with these middles and lengths.
    hours = np.array([0.5, 1.5, 3.0, 5.0, 7.0])
    lengths = np.array([1.0, 1.0, 2.0, 2.0, 2.0])
    wind = 6.5 * rng.weibull(2.2, (n, 60, 1)) * (1 + 0.03 * hours)
    warmth = rng.normal(15, 4, (n, 60, 1)) - 0.7 * hours
    swarm = rng.lognormal(-0.18, 0.6, (n, 60, 1))
    flying = swarm * _logistic((5.2 - wind) / 0.9) * _logistic((warmth - 11) / 1.8)
    flying = flying * (np.exp(-hours / 2.2) + 0.3 * (hours > 6)) * lengths
    covered = np.clip((design["hours"] - (hours - lengths / 2)) / lengths, 0, 1)
    stopped = covered * (wind < design["cut_in"]) * (warmth > design["warmth"])
    sound = design["sound"]
    # A faint sound draws curious bats in, and a loud one drives them off.
    drawn = 1 + 1.1 * sound * np.exp(-sound / 0.18) - 0.5 * sound**2
    struck = 2.4 * drawn * (flying * (wind > 3) * (1 - stopped)).sum(axis=(1, 2))
    power = np.clip(wind**3 - 27, 0, 1700)
    lost = 0.55 * (power * stopped * lengths).sum(axis=(1, 2)) + 5200 * sound**1.5 + 1500
    # Many replications are a true value, which need not have the noise of counting.
    return {"loss": lost, "deaths": rng.poisson(struck).astype(float) if n == 1 else struck}
