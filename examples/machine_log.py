"""Writes machines.xlsx: a year of weekly decisions on sixty machines, sorted by date."""

from datetime import date, timedelta

import numpy as np
from openpyxl import Workbook

rng, book = np.random.default_rng(0), Workbook()
sheet = book.active
sheet.append(["machine", "week", "wear", "load", "decision", "profit", "operator"])
wear = rng.uniform(0, 60, 60)
for week in range(52):
    monday = date(2026, 1, 5) + timedelta(weeks=week)
    for machine, worn in enumerate(wear):
        heavy = rng.random() < 0.4
        service = rng.random() < 0.05 + worn / 400  # The crew tends to wait too long.
        profit = -40 if service else (100 + 30 * heavy) * (1 - worn / 100) + rng.normal(0, 5)
        load, decision = "high" if heavy else "low", "service" if service else "run"
        sheet.append(
            [f"M{machine}", monday, round(worn, 1), load, decision, round(profit), "xy"[week % 2]]
        )
        wear[machine] = (
            rng.uniform(0, 5) if service else min(worn + rng.uniform(4, 12 + 10 * heavy), 100)
        )
book.save("machines.xlsx")
