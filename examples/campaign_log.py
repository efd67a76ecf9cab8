"""Writes campaign.csv, the record of one campaign, and customers.csv, those of the next."""

import csv
from pathlib import Path

import numpy as np

rng = np.random.default_rng(0)
HEADER = ["id", "age", "spent", "region", "member", "offer", "cost", "bought"]


def customer(number: int) -> list[object]:
    age = int(rng.integers(18, 80))
    spent = round(rng.lognormal(4, 1), 2)
    region = rng.choice(["north", "south", "city"])
    member = rng.random() < 0.4
    offer = rng.choice(["none", "mail", "call"], p=[0.3, 0.3, 0.4] if member else [0.5, 0.3, 0.2])
    lift = {"none": 0.0, "mail": 0.3 * (region == "city"), "call": 0.4 * (age > 55)}[offer]
    bought = rng.random() < 0.1 + 0.2 * (spent > 100) + lift
    shown = age if rng.random() > 0.1 else ""
    return [number, shown, spent, region, member, offer, int(offer != "none"), int(bought)]


for name, rows, columns in (("campaign.csv", 8000, 8), ("customers.csv", 100, 5)):
    with Path(name).open("w", newline="") as file:
        csv.writer(file).writerows(x[:columns] for x in [HEADER, *map(customer, range(rows))])
