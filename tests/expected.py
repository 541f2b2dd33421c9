"""Figures for the paper's scenarios, from an independent float64 implementation of the model."""

# fmt: off
EQUILIBRIA = {  # Wholesale price, retail price, order, leader profit and follower profit.
    ("fig5", "riskless"): (0.85649431, 1.7139614, 6.0045463, 5.1428597, 3.0232435),
    ("fig5", "exact"): (0.91067433, 1.6553054, 6.0094938, 5.4726918, 2.7232432),
    ("fig8a", "riskless"): (4.5806983, 7.5046349, 19.570544, 89.646757, 50.63441),
    ("fig8a", "exact"): (4.8103155, 7.4802902, 19.464642, 93.63107, 46.174228),
    ("fig8b", "riskless"): (3.2275148, 5.250121, 21.315157, 68.794985, 38.577122),
    ("fig8b", "exact"): (3.3783447, 5.2364576, 21.207665, 71.646802, 35.382425),
    ("fig8c", "riskless"): (2.8174755, 5.4087378, 12.652146, 35.647112, 21.214475),
    ("fig8c", "exact"): (3.0290898, 5.2470757, 12.633807, 38.268934, 18.707012),
}
ROUND_1000 = {  # Mean and standard error of the three regrets, and of coverage.
    ("fig5", "lnpg"): [(58.6007, 0.992), (-353.9303, 2.4941),
        (362.6218, 2.1585), (0.1001, 0.0021)],
    ("fig5", "ucb"): [(477.7509, 4.3412), (55.1917, 5.4152),
        (279.187, 1.3387), (0.0957, 0.0029)],
    ("fig8a", "lnpg"): [(714.2062, 0.141), (-1334.74, 7.1779),
        (2405.9691, 1.9045), (0.0536, 0.0016)],
    ("fig8a", "ucb"): [(5687.1409, 0.1102), (3562.1988, 9.2197),
        (2303.2901, 2.4235), (0.0549, 0.0023)],
    ("fig8b", "lnpg"): [(462.2757, 0.0676), (-613.3817, 5.3925),
        (1336.1741, 0.9852), (0.0464, 0.0015)],
    ("fig8b", "ucb"): [(3776.6825, 0.0933), (2891.7004, 7.2052),
        (1250.341, 1.2211), (0.0484, 0.0021)],
    ("fig8c", "lnpg"): [(228.9873, 0.0999), (20.6286, 8.1722),
        (874.3587, 1.9261), (0.0001, 0.0001)],
    ("fig8c", "ucb"): [(2489.7985, 10.8405), (2329.8544, 15.5909),
        (877.4409, 2.6741), (0.0001, 0.0001)],
}
# fmt: on

# LNPG's leader regret and its realized form at round 1,000, with standard errors, from an
# independent float64 implementation (6,000 trials).
WIDER_MARKETS = {
    "costly": (
        {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1, "cost": 3, "salvage": 1},
        [],
        [(321.126, 0.2512), (-1460.272, 9.5655)],
    ),
    "blind": (
        {"theta0": 40, "theta1": 5, "sigma": 5.8, "kappa": 0.05, "sigma_known": False},
        [],
        [(233.875, 0.2228), (-9.625, 14.8743)],
    ),
    "two_features": (
        {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1},
        [8, -5],
        [(1421.262, 1.2348), (-795.621, 9.5937)],
    ),
    "everything": (
        {
            "theta0": 40,
            "theta1": 5,
            "sigma": 5.8,
            "kappa": 0.05,
            "cost": 2,
            "salvage": 0.5,
            "sigma_known": False,
        },
        [3, -2, 2, 1, 1],
        [(386.782, 0.3846), (47.736, 6.1794)],
    ),
}
COSTLY_EQUILIBRIA = {
    "riskless": (6.105321, 8.2669462, 13.429872, 41.704064, 24.654237),
    "exact": (6.3290167, 8.195524, 13.566688, 45.16373, 21.716194),
}

# The riskless equilibrium under three terms, and LNPG's two leader regrets at round 1,000 with
# their standard errors, from an independent float64 implementation (3,000 trials).
CONTRACTS = {
    "buyback": (
        {"theta0": 40, "theta1": 5, "sigma": 5.8, "kappa": 0.05, "cost": 1, "buyback": 0.6},
        (3.8629861, 5.9314931, 11.401063, 26.162411, 13.482188),
        [(219.612, 0.5124), (78.344, 19.4744)],
    ),
    "revenue": (
        {"theta0": 73, "theta1": 7, "sigma": 3.2, "kappa": 1}
        | {"cost": 2, "salvage": 0.5, "revenue_share": 0.4},
        (2.7817684, 7.5324261, 19.559908, 71.547838, 29.973647),
        [(168.231, 0.2035), (-385.812, 15.3079)],
    ),
    "shortage": (
        {"theta0": 40, "theta1": 5, "sigma": 5.8, "kappa": 0.05, "cost": 1, "shortage": 2},
        (3.7804604, 5.8902302, 10.852378, 30.174608, 4.4888314),
        [(199.669, 0.2722), (-6.264, 20.9908)],
    ),
}

# Markets with other noise: the keys, the riskless equilibrium, and the mean and standard error of
# each regret at round 1,000 for LNPG that knows the noise and that assumes it to be normal.
NOISES = {
    "uniform": (
        {"theta0": 40, "theta1": 5, "kappa": 0.05, "sigma": 5.8, "noise": "uniform"},
        (2.5733048, 5.2866524, 13.832853, 35.596146, 23.543304),
        {
            "known": [(224.41, 0.25), (12.49, 18.02), (930.16, 6.0)],
            "normal": [(493.16, 1.82), (-51.58, 20.61), (1026.04, 6.42)],
        },
    ),
    "heavy": (
        {
            "theta0": 73,
            "theta1": 7,
            "kappa": 1,
            "sigma": 6,
            "cost": 2,
            "salvage": 1,
            "noise": {"kind": "t", "df": 5},
        },
        (5.351195, 7.8898832, 16.119997, 54.021254, 30.891029),
        {
            "known": [(416.67, 0.92), (-1488.9, 26.21), (2011.53, 9.61)],
            "normal": [(395.96, 0.54), (-341.0, 25.21), (1820.25, 8.88)],
        },
    ),
    "skewed": (
        {
            "theta0": 40,
            "theta1": 5,
            "kappa": 0.05,
            "sigma": 5.8,
            "noise": {"kind": "gamma", "a": 2},
        },
        (2.7306559, 5.3653279, 11.737771, 32.051813, 23.202458),
        {
            "known": [(191.76, 0.2), (-32.29, 20.99), (1058.51, 6.51)],
            "normal": [(218.84, 0.52), (-3583.43, 20.29), (1428.21, 8.04)],
        },
    ),
    "proportional": (
        {
            "theta0": 73,
            "theta1": 7,
            "kappa": 1,
            "sigma": 0.2,
            "cost": 1,
            "noise": {"kind": "lognorm", "s": 0.2, "proportional": True},
        },
        (5.2049742, 7.8167728, 16.46691, 69.242931, 37.945064),
        {
            "known": [(560.09, 1.3), (-1320.26, 52.39), (1848.61, 4.76)],
            "normal": [(668.02, 3.49), (-1829.06, 49.07), (1955.19, 5.28)],
        },
    ),
    "poisson": (
        {"theta0": 120, "theta1": 12, "kappa": 0.5, "cost": 1, "noise": "poisson"},
        (5.0009628, 7.5004814, 28.0, 112.02696, 60.219692),
        {"normal": [(2959.17, 13.42)]},
    ),
}

# Each market, its riskless equilibrium with the base stock last, and LNPG's three regrets and stock
# in round 1,000, with their standard errors.
STOCKS = {
    "durable": (
        {"theta0": 73, "theta1": 7, "kappa": 1, "sigma": 3.2, "carryover": 1, "holding": 0.5},
        (5.1371815, 7.7828765, 18.252642, 93.767135, 46.559242, 21.716004),
        [(790.984, 0.449), (3619.854, 20.39), (1566.86, 1.469), (4.025, 0.052)],
    ),
    "spoiling": (
        {
            "theta0": 40,
            "theta1": 5,
            "kappa": 0.05,
            "sigma": 5.8,
            "cost": 1,
            "salvage": 0.5,
            "carryover": 0.8,
            "holding": 0.1,
        },
        (4.0640842, 6.0320421, 9.7068073, 29.742475, 14.120519, 13.010544),
        [(223.628, 0.61), (100.144, 20.639), (428.492, 1.268), (3.269, 0.059)],
    ),
    "skewed_stock": (
        {
            "theta0": 40,
            "theta1": 5,
            "kappa": 0.05,
            "sigma": 5.8,
            "cost": 1,
            "carryover": 0.5,
            "noise": {"kind": "gamma", "a": 2},
        },
        (3.5470911, 5.7735456, 9.631804, 24.533082, 15.946279, 10.584164),
        [(160.706, 0.336), (17.8, 19.182), (770.271, 5.656), (0.941, 0.02)],
    ),
}

# Each market, the retailer's risk, the riskless equilibrium with its contract last, and the two
# regrets of LNPG's anticipating supplier in round 1,000, with their standard errors.
OFFERS = {
    "menu": (
        {
            "theta0": 40,
            "theta1": 5,
            "kappa": 0.05,
            "sigma": 5.8,
            "cost": 1,
            "buyback": {"menu": [0, 0.4, 0.8, 0.95]},
        },
        1,
        (4.2252256, 6.1126128, 12.324961, 26.525795, 12.571309, 0.8, 0.0),
        [(197.165, 0.724), (61.328, 21.635)],
    ),
    "cautious": (
        {"theta0": 73, "theta1": 7, "kappa": 1, "sigma": 3.2},
        0.5,
        (4.4843131, 7.4564423, 18.1037, 81.182659, 51.154725, 0.0, 0.0),
        [(649.674, 0.324), (-1289.204, 18.489)],
    ),
}

# Competing retailers: the Nash equilibrium, and the mean and standard error at round 1,000 of both
# leader regrets, the retail price and the profit gain, from an independent float64 implementation.
# fmt: off
RETAILERS = {
    "duopoly": (
        (4.4773083, 5.9651241, 28.183461, 126.18605, 37.917703),
        {
            "lnpg": [(1007.70497, 1.07796), (-1517.79171, 16.7549),
                (6.03261, 0.00127), (0.03395, 0.00084)],
            "ignoring": [(1174.19104, 1.10483), (36861.84547, 18.60983),
                (7.59204, 0.00084), (0.99751, 4e-05)],
            "jittering": [(1204.94513, 1.38693), (26817.64449, 18.00911),
                (7.06492, 0.00463), (0.71371, 0.00426)],
        },
    ),
    "three": (
        (3.5812046, 4.6359253, 24.864133, 64.179413, 22.837308),
        {
            "lnpg": [(409.65938, 0.43784), (-751.39235, 10.64587),
                (4.66212, 0.00085), (0.01821, 0.00121)],
            "ignoring": [(741.66984, 1.10618), (17228.22177, 11.80745),
                (5.53963, 0.00057), (0.99705, 5e-05)],
            "jittering": [(754.24576, 1.28225), (10842.17583, 10.05083),
                (5.18236, 0.0028), (0.50753, 0.00584)],
        },
    ),
}
# fmt: on
