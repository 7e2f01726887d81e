"""Prints history.csv: forty simulated rotas, a quarter of them with the wait's parts left out."""

import csv
import random
import sys

from clinic import SHIFTS, simulate

rng = random.Random(0)
staff = [f"{role}_{shift}" for role in ("nurses", "doctors") for shift in SHIFTS]
rows = []
while len(rows) < 40:
    design = {name: rng.randint(1, 6) for name in staff}
    if sum(design.values()) <= 24:
        outputs = {k: round(v, 1) for k, v in simulate(design, rng.randrange(2**31)).items()}
        unmeasured = {"nurse_wait": "", "doctor_wait": ""} if rng.random() < 0.25 else {}
        rows.append(design | outputs | unmeasured)
writer = csv.DictWriter(sys.stdout, rows[0], lineterminator="\n")
writer.writeheader()
writer.writerows(rows)
